"""The files of a callback: its history and its best model. What cannot be written now is tried again later."""

import io
import json
import os
import pickle
import tempfile
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from stable_baselines3.common.base_class import BaseAlgorithm

from sntd_gym._support import files
from sntd_gym.accumulation.result import Result
from sntd_gym.experiments import history

BEST_MODEL = "best_model.zip"
BEST_STATISTICS = "best_vecnormalize.pkl"
_BYTES_COMPARED = 4096  # From the end of a file. They hold a history's last result, and the checksums of a model.


def check_writable(argument: str, folder: Path) -> None:
    """Make the folder, or raise an error that names the argument that gave it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise type(error)(
            f"{argument} needs the folder {str(folder)!r}, in which nothing can be written ({error.strerror}). Pass "
            "another."
        ) from None


class SavedModel(NamedTuple):
    """The contents of a model's file, and of the file of its `VecNormalize` if it has one."""

    archive: bytes
    statistics: bytes | None

    @classmethod
    def of(cls, model: BaseAlgorithm) -> "SavedModel":
        archive = io.BytesIO()
        model.save(archive)
        normalizer = model.get_vec_normalize_env()
        if normalizer is None:
            return cls(archive.getvalue(), None)
        statistics = pickle.dumps(normalizer)  # The format of VecNormalize.save.
        with zipfile.ZipFile(archive, "a") as members:
            members.writestr(BEST_STATISTICS, statistics)
        return cls(archive.getvalue(), statistics)


def _ending_of(path: Path) -> tuple[int, bytes] | None:
    """The size and the last bytes of a file. Its time of change would not do, as network drives revise that."""
    try:
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _BYTES_COMPARED))
            return size, file.read()
    except OSError:
        return None


class OwnFile(ABC):
    """A file that only one callback should write. During training it reports what goes wrong, and never raises.

    Args:
        warn_once: Is given a kind of trouble and its message.
    """

    def __init__(self, path: Path, warn_once: Callable[[str, str], None]) -> None:
        self.path = path
        self._warn_once = warn_once
        self._unwritten: list[Any] = []
        self._as_left = _ending_of(path)

    @abstractmethod
    def _write(self, item: Any) -> None: ...

    def flush(self) -> None:
        """Write what is waiting, and say if someone else has written the file meanwhile."""
        path = self.path
        if _ending_of(path) not in (None, self._as_left):
            self._warn_once(
                f"shared {path.parent}",
                f"Another training or callback writes {path} too, so its files mix with these or replace them. Give "
                "each its own log_path and best_model_save_path.",
            )
        try:
            if self._unwritten and not path.parent.exists():
                self._warn_once(f"gone {path.parent}", f"The folder {path.parent} has gone, so it is made again.")
                path.parent.mkdir(parents=True, exist_ok=True)
            while self._unwritten:
                self._write(self._unwritten[0])
                del self._unwritten[0]
        except (OSError, ValueError) as error:  # Another program may have left a file that is no text.
            self._warn_once(
                f"unwritten {path}",
                f"{path} could not be written ({error}). Training goes on, and tries again after each evaluation.",
            )
        self._as_left = _ending_of(path)


class HistoryFile(OwnFile):
    """The results, one to a line."""

    def begin(self) -> list[Result]:
        """Return what the file holds. It raises before training if the file cannot be written."""
        self.path.open("ab").close()
        self._as_left = _ending_of(self.path)
        return history.load_history(self.path)

    def append(self, result: Result) -> None:
        self._unwritten.append(result)
        self.flush()

    def _write(self, item: Result) -> None:
        history.append(self.path, item)


class BestModelFile(OwnFile):
    """`best_model.zip`, with the statistics of the same step inside it and beside it."""

    def replace(self, model: SavedModel) -> None:
        self._unwritten = [model]
        self.flush()

    def _write(self, item: SavedModel) -> None:
        """Two files cannot change at once. So the old statistics go first, and a kill leaves the right ones or none."""
        beside = self.path.with_name(BEST_STATISTICS)
        if item.statistics is None:
            self._write_archive(item, beside)
            return
        with files.replacing(beside) as file:
            file.write(item.statistics)
            file.flush()  # A full disk must show before anything is replaced.
            self._write_archive(item, beside)

    def _write_archive(self, item: SavedModel, old_statistics: Path) -> None:
        with files.replacing(self.path) as file:
            file.write(item.archive)
            file.flush()
            old_statistics.unlink(missing_ok=True)

    def saved_timesteps(self) -> int | None:
        """The age of the model on disk, if there is one."""
        try:
            with zipfile.ZipFile(self.path) as archive:
                return json.loads(archive.read("data"))["num_timesteps"]
        except (OSError, KeyError, ValueError, zipfile.BadZipFile):
            return None


def statistics_of_best(model: Path) -> Path | zipfile.Path | None:
    """The statistics that were saved with a best model: beside it, or else inside it."""
    if model.with_name(BEST_STATISTICS).exists() and model.name == BEST_MODEL:
        return model.with_name(BEST_STATISTICS)
    if zipfile.is_zipfile(model) and (inside := zipfile.Path(model, BEST_STATISTICS)).exists():
        return inside
    return None
