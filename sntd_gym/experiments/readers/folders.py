"""The runs under a folder, found by the pattern of their paths. A layout that we know needs none."""

import fnmatch
import itertools
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path

from sntd_gym._support.warning import tell
from sntd_gym.experiments.readers import formats, settings
from sntd_gym.experiments.readers.events import EVENT_FILES
from sntd_gym.experiments.readers.names import ALGORITHM, ENV_ID, SEED_WORD, STAMP, differ, pattern_of

HISTORY_FILES = "evaluations*.jsonl"
# The tables of SB3 and RLlib, Spinning Up, LeRobot, RLlib, Dreamer, DrQ and Weights & Biases, the best first.
TABLES = (
    *("progress.csv", "progress.txt", formats.LEROBOT_FILE, "result.json", "metrics.jsonl", "scores.jsonl"),
    *("eval.csv", "progress.json", "wandb-history.jsonl"),
)
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".jsonl", ".json")
_LOGS = (formats.SB3_FILE, HISTORY_FILES, *TABLES, EVENT_FILES, formats.MONITOR_FILES)
_ENV_ID = r".+-v\d+"
_FIELDS = ("algorithm", "task", "seed")
# Any piece of a pattern fits any text. Where a name can be split in several ways, these are tried first.
_ID = rf"(?:{STAMP}|[a-z\d]{{8,}}|\d+)"
_LIKELY = {"{algorithm}": rf"(?:(?!{STAMP}).)+(?!(?<=\d)\d)", "{task}": _ENV_ID, "{seed}": _ID, "*": _ID}
_NUMBER = r"(?P<seed>\d+(?:_[0-9a-f-]{36})?)"  # The Zoo's --uuid adds the second part.
_SEED_WORD = rf"(?:{SEED_WORD}|(?i:exp|experiment|version))[_=-]?"
_SEED = rf"{_SEED_WORD}(?P<seed>\d+)"
_SEED_FOLDER = rf"(?:{_SEED_WORD})?(?P<seed>\d+)"
_DREAMERS_TASK = r"(?:atari|atari100k|bsuite|crafter|dmc|dmlab|minecraft|procgen)_.+"
_TASK = rf"(?P<task>{_ENV_ID}(?:[-_].*)?|{_DREAMERS_TASK})"
# Without Tune, and in its early versions, RLlib ends a run's name in the time and eight random letters.
_TIME_AND_LETTERS = r"\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d(?P<seed>\w{8})"

# Names that say what run they are, wherever they stand.
_RUN_NAMES = {
    "CleanRL's": r"(?P<task>.+?)__(?P<algorithm>.+)__(?P<seed>\d+)__\d{9,}",
    "RLlib's": r"(?P<algorithm>[^_]+)_(?P<task>.+)_(?P<seed>[0-9a-f]{5}_\d{5})_\d+(?P<settings>_.*)?_[\d-]+_[\d-]+",
    "RLlib's other": rf"(?P<algorithm>[^_]+)_(?P<task>[^=]+?)(?:_\d+(?P<settings>_.+=.*)?)?_{_TIME_AND_LETTERS}",
    "SB3's": rf"(?P<algorithm>{ALGORITHM})_{_NUMBER}",
}
# Each layout's levels of folders, in the order in which they are tried.
_LAYOUTS = [
    *((name, [expression]) for name, expression in _RUN_NAMES.items() if name != "SB3's"),
    *((name, [".+", expression]) for name, expression in _RUN_NAMES.items() if name != "SB3's"),
    ("Tianshou's", ["(?P<task>.+)", "(?P<algorithm>.+)", r"(?P<seed>\d+)", r"\d{6}-\d{6}"]),
    ("Tianshou's", ["(?P<algorithm>.+)", r"(?P<seed>\d+)", r"\d{6}-\d{6}"]),
    ("Spinning Up's", [r"(?:[\d-]{10}_)?(?P<algorithm>.+)", r"(?:[\d_-]{20})?(?P<algorithm>.+)_s(?P<seed>\d+)"]),
    ("seeds'", [_TASK, "(?P<algorithm>.+)", _SEED_FOLDER]),
    ("seeds'", ["(?P<algorithm>.+)", _TASK, _SEED_FOLDER]),
    ("seeds'", [rf"(?P<algorithm>{ALGORITHM})", _SEED_FOLDER]),
    ("seeds'", [_SEED]),
    ("seeds'", [r"(?P<seed>\d+)"]),
    ("Spinning Up's", [r"(?P<algorithm>.+)_s(?P<seed>\d+)"]),
    ("seeds'", [f"(?P<task>{_ENV_ID})", _SEED]),
    ("seeds'", ["(?P<algorithm>.+)", _SEED]),
    ("the Zoo's", ["(?P<algorithm>.+)", f"(?P<task>.+)_{_NUMBER}"]),
    ("the Zoo's", [f"(?P<task>.+)_{_NUMBER}"]),
]

Names = dict[str, str]


def names_of_run(name: str, folder: Path | None = None) -> Names:
    """The algorithm, the task and the seed, as far as the name of a run's folder is sure to give them."""
    matches = (re.fullmatch(expression, name) for expression in _RUN_NAMES.values())
    return next((_with_settings(match.groupdict(""), folder) for match in matches if match), {})


def _with_settings(names: Names, folder: Path | None) -> Names:
    """RLlib names a trial after the settings that were varied. All but the seed make it another algorithm."""
    for setting in filter(None, names.pop("settings", "").strip("_").split(",")):
        if setting.startswith("seed="):
            names["seed"] = setting.removeprefix("seed=")
        elif not setting.startswith("env="):
            names["algorithm"] += f" {settings.exact(setting, folder) if folder else setting}"
    return names


def logs_under(folder: Path) -> dict[str, list[Path]]:
    """For each kind of log, the best first, the folders at any depth that hold one, without those within them."""
    found: dict[str, list[Path]] = {kind: [] for kind in _LOGS}
    seen = set()
    for parent, children, files in os.walk(folder, followlinks=True):
        place = Path(parent)
        children[:] = [] if place.resolve() in seen else sorted(children)  # A link may lead in a circle.
        seen.add(place.resolve())
        for kind, places in found.items():
            is_inner = places and place.is_relative_to(places[-1])
            if not is_inner and any(not name.startswith(".") for name in fnmatch.filter(files, kind)):
                places.append(place)
    return {kind: places for kind, places in found.items() if places}


def runs_under(root: Path) -> list[Path]:
    """Where no layout fits: the folders that hold logs of one kind, or else the files of one kind."""
    suffixes = (*TABLE_SUFFIXES, ".npy", ".npz", ".txt")
    files = (formats.visible(root, f"**/*{suffix}") for suffix in suffixes)
    return next((paths for paths in itertools.chain(logs_under(root).values(), files) if len(paths) > 1), [])


def advice(root: Path, paths: Sequence[Path]) -> str:
    pattern = pattern_of([path.relative_to(root).parts for path in paths]) if paths else "{algorithm}/{task}/{seed}"
    if all(path.is_dir() for path in paths):
        pattern = re.sub(r"(?<=.)(?:/[^{}/]+)+$", "", pattern)  # A run's log is found at any depth.
    return (
        f"Describe a run's path to sntd-gym report, as with --pattern {shlex.quote(pattern)} where * stands for any "
        "text. Write {task} for a part that names the task, and {seed} for one that only tells seeds apart."
    )


def are_seeds(paths: Sequence[Path]) -> bool:
    """Whether the paths may be those of one algorithm's seeds. A name that says what run it is needs no look."""
    parts = [path.parent.parts if path.match(EVENT_FILES) else path.parts for path in map(Path.absolute, paths)]
    return not differ([["" if "task" in names_of_run(name) else name for name in each] for each in parts])


def find_runs(root: Path, pattern: str | None) -> tuple[dict[Path, Names], dict[Path, str]]:
    """The names that each run's path gives, and the reason why each other path is no run."""
    layouts = _LAYOUTS
    if pattern is not None:
        places = itertools.count()
        parts = [part for part in pattern.split("/") if part not in ("", ".")]
        levels = [f"{_expression(part, places, _LIKELY)}|{_expression(part, places, {})}" for part in parts]
        if not levels:
            raise ValueError(f"--pattern {pattern!r} names no path under {root}. Write one like {{task}}/{{seed}}.")
        layouts = [(pattern, levels)]
    best: tuple[dict[Path, Names], dict[Path, str]] = {}, {}
    chosen = ""
    most_explained = -1
    for name, levels in layouts:
        found = dict(_walk(root, [re.compile(level, re.DOTALL) for level in levels], {}))
        runs = {path: _with_settings(names, path) for path, names in found.items() if not isinstance(names, str)}
        if pattern is not None:
            runs = {path: _joined(names) for path, names in runs.items()}
        elif name == "the Zoo's":
            runs = _as_logs_or_tensorboard(runs)
        # A run's own subfolders may fit a deeper layout, so only what lies directly under the root is counted.
        explained = len({path.relative_to(root).parts[0] for path in runs})
        if explained > most_explained:
            most_explained = explained
            chosen = name if pattern else f"{name} layout"
            best = runs, {path: why.replace("{}", chosen) for path, why in found.items() if isinstance(why, str)}
    if best[0]:
        tell(f"folders in {chosen}")
    return best


def _as_logs_or_tensorboard(runs: dict[Path, Names]) -> dict[Path, Names]:
    """The Zoo's logs are {algorithm}/{task}_{n}, but SB3's TensorBoard folders are {task}/{algorithm}_{n}."""
    found = {}
    for path, names in runs.items():
        outer, stem = names.get("algorithm", path.parent.resolve().name), names["task"]
        is_in_algorithm = re.fullmatch(ALGORITHM, outer) and not re.fullmatch(ALGORITHM, stem)
        is_algorithm = re.match(f"{ALGORITHM}($|[_-])", stem) or re.fullmatch(_ENV_ID, outer)
        if is_algorithm and not is_in_algorithm and not re.fullmatch(_ENV_ID, stem):
            seed = re.search(f"[_-]{_SEED}$", stem)
            names = {"algorithm": stem[: seed.start()], "seed": seed["seed"]} if seed else {**names, "algorithm": stem}
            names["task"] = outer
        found[path] = names
    tasks = {names["task"] for names in found.values()}
    if len({env_id[0] for task in tasks if (env_id := re.search(ENV_ID, task))}) == len(tasks):
        return found
    if len(tasks) == len(found) > 1 and "{seed}" in pattern_of([[task] for task in tasks]):  # They name single runs.
        return {}
    return {path: names | {"is_task_guessed": "yes"} for path, names in found.items()}


def _expression(part: str, places: Iterator[int], fits: dict[str, str]) -> str:
    """For one level of folders. A field may come several times, so each group's name ends in its place."""
    expression = ""
    for piece in re.split(r"(\{.*?\}|\*)", part):
        name = piece[1:-1]
        if piece != f"{{{name}}}":
            expression += fits.get("*", ".*") if piece == "*" else re.escape(piece)
        elif name in _FIELDS:
            expression += f"(?P<{name}{next(places)}>{fits.get(piece, '.+')})"
        else:
            raise ValueError(f"--pattern has {piece}. Use only {{algorithm}}, {{task}}, {{seed}} and *.")
    return expression


def _joined(groups: Names) -> Names:
    """A field's name is made of the different texts that it stands for."""
    texts = {field: [text for group, text in groups.items() if text and group.startswith(field)] for field in _FIELDS}
    return {field: " ".join(dict.fromkeys(own)) for field, own in texts.items() if own}


def _walk(
    folder: Path, levels: list[re.Pattern[str]], names: dict[str, str]
) -> Iterator[tuple[Path, dict[str, str] | str]]:
    """Each path with the names that it gives, or else with the reason why it is no run."""
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        yield folder, f"It cannot be read: {error.strerror}."
        return
    if names and not paths:
        yield folder, "It is empty."
    for path in paths:
        match = levels[0].fullmatch(path.name.strip()) or levels[0].fullmatch(path.name)
        own = {field: name.strip() for field, name in match.groupdict("").items()} if match else {}
        if not match or own | names != names | own or (levels[1:] and not path.is_dir()):
            yield path, "It does not fit {}."
        elif levels[1:]:
            yield from _walk(path, levels[1:], names | own)
        else:
            yield path, names | own
