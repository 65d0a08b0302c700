"""Results as a table, for a terminal and for a notebook."""

import html
import math
import textwrap
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from sntd_gym._support.warning import warn
from sntd_gym.intervals.evidence import Normalized, Sample
from sntd_gym.intervals.interval import NO_END, OK, PLAIN_TD, RR_TD, ConfidenceSet, Interval, cause_of, revised

_MOST_ROWS = 30  # A longer table folds, to fit a screen.
_MOST_NAMES = 8  # In one note.
_FEWER_DIGITS = 10 / 3  # At a glance, a half-width has two digits up to 3, and one from there on.
_LOPSIDED = 1.5  # Up to this ratio of its two sides, an interval is shown as reaching equally far on both.


def printable(text: str) -> str:
    """Control characters are shown, never obeyed."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_cell(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text


def counted(counts: Sequence[int], noun: str) -> str:
    """Such as "1 seed" or "3 to 5 seeds"."""
    least = min(counts)
    most = max(counts)
    number = f"{least:,}" if least == most else f"{least:,} to {most:,}"
    return f"{number} {noun}" if most == 1 else f"{number} {noun}s"


def numbers(found: ConfidenceSet) -> tuple[str, str]:
    """The estimate and the bounds, to as many digits as the width supports."""
    if not isinstance(found, Interval):
        estimates = ", ".join(f"{value:.4g}" for value in found.estimate)
        return f"({estimates})", "-" if found._evidence is None else "joint region"
    if not 0 < found.half_width < math.inf:
        return "-" if math.isnan(found.estimate) else f"{found.estimate:.6g}", "-"
    return f"{found.estimate:{_style(found.half_width)}}", _bounds(found, found.half_width)


def _style(half_width: float) -> str:
    digits = 1 - math.floor(math.log10(half_width))
    return f".{max(digits, 0)}f" if -9 < digits < 12 else ".6g"


def _bounds(found: Interval, half_width: float) -> str:
    return f"[{found.low:{_style(half_width)}}, {found.high:{_style(half_width)}}]"


def _labels(found: ConfidenceSet) -> list[str]:
    """Its method and its target, unless they go without saying."""
    labels = [found.method] if found.method in (RR_TD, PLAIN_TD) else []
    if found.target != "value":
        labels.append(found.target)
    return labels


def summary(name: str, found: ConfidenceSet) -> str:
    estimate, bounds = numbers(found)
    text = f"{printable(name)} {estimate} {bounds if found.status == OK else f'({found.status})'}"
    return f"{text} ({', '.join(_labels(found))})" if _labels(found) else text


def glance(name: str, found: ConfidenceSet) -> str:
    """A row in few characters, for a line that comes again and again. A `Legend` says the rest."""
    estimate, bounds = numbers(found)
    if isinstance(found, Interval) and 0 < found.half_width < math.inf:
        nearer, further = sorted([found.estimate - found.low, found.high - found.estimate])
        style = _style(found.half_width * _FEWER_DIGITS)
        estimate = f"{found.estimate:{style}}"
        if further <= _LOPSIDED * nearer:
            bounds = f"±{further:{style}}"
        else:
            bounds = _bounds(found, found.half_width * _FEWER_DIGITS)
    return f"{printable(name)} {estimate} {bounds if found.status == OK else f'({found.status})'}"


class Legend:
    """Says the level, the methods and the targets of the rows once, and again only where they change."""

    def __init__(self) -> None:
        self._said: dict[str, str] = {}

    def news(self, intervals: Mapping[str, ConfidenceSet]) -> str:
        sentences = []
        if not self._said and intervals:
            level = 100 * next(iter(intervals.values())).confidence_level
            sentences.append(f"each estimate has its {level:g}% interval, or else the reason why it has none.")
        changed: dict[str, list[str]] = {}
        for name, found in intervals.items():
            label = ", ".join(_labels(found))
            if label != self._said.get(name, ""):
                changed.setdefault(label or "value", []).append(name)
            self._said[name] = label
        sentences += [f"{_listed(names)}: {label}." for label, names in changed.items()]
        return " ".join(sentences)


def _is_long(intervals: Mapping[str, ConfidenceSet]) -> bool:
    return len(intervals) > _MOST_ROWS


def _listed(names: Sequence[str]) -> str:
    """The names, or the first few and the number of the others."""
    if len(names) <= _MOST_NAMES:
        return ", ".join(map(printable, names))
    shown = _MOST_NAMES // 2
    return f"{', '.join(map(printable, names[:shown]))} and {len(names) - shown:,} more"


def _rows_shown(intervals: Mapping[str, ConfidenceSet]) -> list[str]:
    """The others are named under the table. They have a problem in a long one, or wait for an episode to end."""
    if _is_long(intervals):
        names = [name for name, found in intervals.items() if found.status == OK]
    else:
        names = [name for name, found in intervals.items() if cause_of(found) != NO_END]
    return names or list(intervals)


def _cells(intervals: Mapping[str, ConfidenceSet]) -> list[list[str]]:
    level = next((f"{100 * found.confidence_level:g}% " for found in intervals.values()), "")
    rows = []
    for name in _rows_shown(intervals):
        found = intervals[name]
        rows.append([printable(name), *numbers(found), printable(found.method), found.target, found.status])
    if len(rows) > _MOST_ROWS:
        kept = _MOST_ROWS // 3
        rows[kept:-kept] = [[f"... {len(rows) - 2 * kept:,} more", "", "", "", "", ""]]
    return [["name", "estimate", f"{level}interval", "method", "target", "status"], *rows]


def reasons(intervals: Mapping[str, ConfidenceSet]) -> list[str]:
    """One line for each distinct problem, with the names that have it. A long table has one for each status."""
    groups: dict[tuple[str, str], list[str]] = {}
    for name, found in intervals.items():
        if found.status != OK:
            groups.setdefault((found.status, "" if _is_long(intervals) else found.reason), []).append(name)
    lines = []
    for (status, _), names in groups.items():
        reason = intervals[names[0]].reason
        if any(intervals[name].reason != reason for name in names):
            reason = f"For {printable(names[0])}: {reason}"
        lines.append(f"{_listed(names)} ({status}): {reason}")
    return lines


def notes_by_row(notes: Mapping[str, str]) -> list[str]:
    """One line for each distinct note, with the names that have it."""
    groups: dict[str, list[str]] = {}
    for name, note in notes.items():
        groups.setdefault(note, []).append(name)
    return [f"{_listed(names)}: {printable(note)}" for note, names in groups.items()]


def warn_of_problems(intervals: Mapping[str, ConfidenceSet], unasked: Collection[str] = ()) -> None:
    if lines := reasons({name: found for name, found in intervals.items() if name not in unasked}):
        warn("\n".join(lines))


def widened_rows(intervals: Mapping[str, ConfidenceSet]) -> dict[str, str]:
    """The bounds from the data alone, of the intervals that are wider than that in the digits that are shown."""
    widened = {}
    for name, found in intervals.items():
        if found.status == OK and isinstance(found, Interval) and isinstance(found._evidence, Sample | Normalized):
            if not 0 < found.half_width < math.inf:
                continue
            plain: Any = revised(found, found._evidence.without_allowance())
            if _bounds(plain, found.half_width) != _bounds(found, found.half_width):
                widened[name] = _bounds(plain, plain.half_width or found.half_width)
    return widened


def allowance_note(widened: Mapping[str, str], unseen: str, units: str) -> str:
    """One note for all the `widened_rows`."""
    *others, last = widened.values()
    origin = f" from {', '.join(others)} and {last}" if others else f" from {last}"
    if len(widened) > _MOST_NAMES:
        origin = ""
    remedy = f"More {units} narrow {'them' if others else 'it'}."
    return f"{_listed(list(widened))}: widened{origin} in case {unseen} was missed. {remedy}"


def _projections(intervals: Mapping[str, ConfidenceSet]) -> list[str]:
    """One line, if any value is only as good as its features."""
    names = [name for name, found in intervals.items() if found.target == "projected"]
    if not names:
        return []
    return [f'{_listed(names)}: "projected" is the best fit of the features. Their error is not in the interval.']


class IntervalTable(Mapping[str, Interval]):
    """A mapping of names to `intervals`, which prints as a table."""

    intervals: Any

    @abstractmethod
    def _caption(self) -> str: ...

    @abstractmethod
    def _remarks(self) -> list[str]: ...

    def __getitem__(self, name: Any) -> Interval:  # A matrix contrast gives a `Region`, which lacks the bounds.
        intervals = self.intervals
        if name not in intervals:
            raise KeyError(f"{name!r} is not in this {type(self).__name__}, which has {list(intervals)}")
        return intervals[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.intervals)

    def __len__(self) -> int:
        return len(self.intervals)

    def __repr__(self) -> str:
        cells = _cells(self.intervals)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = []
        for row in cells:
            padded = [f"{cell:{align}{width}}" for cell, align, width in zip(row, "<>><<<", widths, strict=True)]
            lines.append("  ".join(padded).rstrip())
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes()]
        return "\n".join([*lines, self._caption(), *notes])

    def _repr_html_(self) -> str:
        head, *body = _cells(self.intervals)
        rows = "".join(f"<tr>{_tagged('td', row)}</tr>" for row in body)
        notes = _tagged("p", [self._caption(), *self._notes()])
        return f"<table><thead><tr>{_tagged('th', head)}</tr></thead><tbody>{rows}</tbody></table>{notes}"

    def _notes(self) -> list[str]:
        return [*_projections(self.intervals), *reasons(self.intervals), *self._remarks()]


def _tagged(tag: str, texts: Sequence[str]) -> str:
    """The classes keep a notebook from taking dollar signs for mathematics."""
    return "".join(f'<{tag} class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</{tag}>' for text in texts)
