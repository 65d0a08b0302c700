"""In what the paths of some runs differ: a task, a seed, or anything else, which makes another algorithm."""

import re
from collections import Counter
from collections.abc import Sequence

ALGORITHM = r"(?i:a2c|ars|crossq|ddpg|dqn|her|maskableppo|ppo|ppo_lstm|qrdqn|recurrentppo|sac|td3|tqc|trpo)"
ENV_ID = r"[A-Za-z][A-Za-z0-9]*-v\d+"
SEED_WORD = r"(?i:seed|s|run|trial|rep|repeat)"
_DATE = r"(?:20\d\d[-_.]?(?:0[1-9]|1[0-2])[-_.]?[0-3]\d|[0-3]\d[-.][0-3]\d[-.]20\d\d)"
_TIME = r"(?:[A-Z][a-z]{2}\d\d_)?\d\d[-:]\d\d[-:]\d\d|\d{6}-\d{6}|^\d{6}(?=_)"
# A date, a time, the seconds since 1970, or a long hexadecimal number.
STAMP = rf"{_DATE}(?:[-_T. ]?\d\d){{0,3}}|{_TIME}|1[5-9]\d{{8,}}|0x\w+|[0-9a-f-]{{32,}}"
_LAST_LONG_WORD = re.compile(r".*(?<![A-Za-z\d])([a-z\d]{8,})(?![A-Za-z\d])")
_END_OF_NUMBER = r"(?![A-Za-z\d]|\.\d)"
_PIECE = re.compile(
    rf"""[-_ ,]?(?:
        (?P<task>{ENV_ID}) | (?P<id>\*) | (?P<text>(?:\.[a-z]+)+$)
        | (?<![A-Za-z]){SEED_WORD}[-_=]?(?P<seed>\d+){_END_OF_NUMBER}
        | (?<![\d.])(?<!\de-)(?<!(?i:td))(?P<number>\d+){_END_OF_NUMBER}(?=\D*$)  # The last, but not of 1e-4 or TD3.
    )[-_ ,]?""",
    re.VERBOSE,
)

Parts = Sequence[str]  # The names in one path.


def _without_ids(names: Sequence[str]) -> list[str]:
    """The names at one level, with a star for each time, random id, or number that SB3 gives a folder."""
    if len(set(names)) == 1:
        return list(names)
    if all(re.fullmatch(rf"{ALGORITHM}_\d+", name) for name in names):
        return [name.rstrip("0123456789") + "*" for name in names]
    names = [re.sub(STAMP, "*", name.strip()) for name in names]
    words = [found[1] for found in map(_LAST_LONG_WORD.match, names) if found]
    are_unlike = len({word[:4] for word in words}) == len({word[-4:] for word in words}) == len(names)
    if are_unlike and 2 * sum(bool(re.search(r"\d[a-z]", word)) for word in words) >= len(names):
        return [name.replace(word, "*") for name, word in zip(names, words, strict=True)]
    return names


def _pieces(name: str) -> list[tuple[str, str]]:
    """Each with its kind. What leads up to a task or a number is a piece of its own, as is what follows it."""
    pieces = []
    start = 0
    for found in _PIECE.finditer(name):
        kind = str(found.lastgroup)
        pieces += [("text", name[start : found.start()]), ("text", name[found.start() : found.start(kind)])]
        pieces += [(kind, found[kind]), ("text", name[found.end(kind) : found.end()])]
        start = found.end()
    return [*pieces, ("text", name[start:])]


def _shape(name: str) -> tuple[str, ...]:
    return tuple(kind for kind, _ in _pieces(name))


def _fields(paths: Sequence[Parts]) -> list[tuple[str, bool]]:
    """The pieces of a pattern that fits all the paths, each with whether they differ in it."""
    levels = [_without_ids(names) for names in zip(*paths, strict=False)]
    columns: list[tuple[str, set[str]]] = []
    for names in levels:
        are_alike = len(set(map(_shape, names))) == 1
        rows = [_pieces(name) if are_alike else [("text", name)] for name in names]
        columns += [(column[0][0], {text for _, text in column}) for column in zip(*rows, strict=True)]
        columns.append(("text", {"/"}))
    last = {kind: place for place, (kind, texts) in enumerate(columns) if len(texts) > 1}
    are_ids_seeds = "seed" not in last and len(set(zip(*levels, strict=True))) < len(paths)
    seed = None if are_ids_seeds else last.get("seed", last.get("number"))
    fields = []
    for place, (kind, texts) in enumerate(columns[:-1]):
        if place == seed or (kind == "id" and are_ids_seeds):
            field = "{seed}"
        elif kind == "task":
            field = "{task}"
        elif len(texts) == 1:
            field = min(texts)
        elif kind != "text" and len(texts) == len(paths):  # A second number that no two runs share, as of a job.
            field = "*"
        else:
            field = "{algorithm}"
        fields.append((field, len(texts) > 1))
    return fields


def differ(paths: Sequence[Parts]) -> bool:
    """Whether they differ in more than a seed's number, a time or a random id."""
    return len(paths) > 1 and any(varies and field not in ("{seed}", "*") for field, varies in _fields(paths))


def pattern_of(paths: Sequence[Parts]) -> str:
    """The `--pattern` that fits most of the paths, and keeps apart all that differ."""
    depth = Counter(map(len, paths)).most_common(1)[0][0]
    paths = [path for path in paths if len(path) == depth]
    numbered = [path for path in paths if "seed" in _shape(path[-1])]
    if len(numbered) == len(paths) - 1 > 2:  # The other is a summary, or the like.
        paths = numbered
    pattern = "".join(field for field, _ in _fields(paths))
    return re.sub(r"\{algorithm\}(?:[^{}/*]*\{algorithm\})+", "{algorithm}", pattern)
