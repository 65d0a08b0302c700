"""The settings that are saved beside a run's log. They are read as text, as loading them could run code."""

import re
from pathlib import Path

from sntd_gym.experiments.readers.names import SEED_WORD, STAMP

_FILE = re.compile(r"(args|config|hparams|hyperparam[a-z]*|params|settings|variant)\.(json|ya?ml)")
# The words of keys that say which run it is or where it ran, and not how it was trained.
_OF_ONE_RUN = re.compile(r"seed|run_?(id|name)|cuda|device|gpu|(?<![a-z])(host|pid|port|time|timestamp)$|dir$|path$")


def entries_in(folder: Path) -> list[str]:
    """Each reads "key: value". One with a list of values is several."""
    files = [file for file in (*folder.glob("*.*"), *folder.glob(".hydra/*")) if _FILE.fullmatch(file.name)]
    text = "\n".join(file.read_text(errors="replace") for file in files)
    text = re.sub(rf"(?<=[\"/_ -]){SEED_WORD}[-_=]?\d+|(?<![\d.])(?:{STAMP})|(?<=\w)_\d+(?=\")", "*", text)
    entries = (entry.strip().replace('"', "") for entry in re.split(r"[\n,{}]", text))
    return [entry for entry in entries if entry and not _OF_ONE_RUN.search(entry.partition(":")[0].lower())]


def saved_in(folder: Path) -> dict[str, str]:
    """As columns of a series. The Zoo keeps its own in a folder with the env's id."""
    config = next(folder.glob("*/config.yml"), None)
    if config is None:
        return {"settings": "\n".join(sorted(entries_in(folder)))}
    entries = re.split(r"\s*- - +", config.read_text(errors="replace"))
    arguments = config.with_name("args.yml")
    seed = re.search(r"- - seed\s+- (\d+)", arguments.read_text(errors="replace") if arguments.is_file() else "")
    return {
        "env": config.parent.name,
        "settings": "\n".join(" ".join(entry.split()) for entry in entries),
        "zoo_seed": seed[1] if seed else "",
    }


def exact(setting: str, folder: Path) -> str:
    """Tune rounds the number of a setting such as lr=0.0001 in a folder's name, so that several may look alike."""
    key, _, shown = setting.partition("=")
    saved = re.search(rf"^{re.escape(key)}: (\d[\d.]*(e-\d+)?)$", "\n".join(entries_in(folder)), re.MULTILINE)
    is_rounded = saved and re.fullmatch(r"\d+\.\d+", shown) and float(saved[1]) != float(shown)
    return f"{key}={saved[1]}" if saved and is_rounded else setting
