"""Results as a table, for a terminal and for a notebook."""

import html
import math
import textwrap
from collections.abc import Mapping

from sntd_gym.stats.interval import OK, ConfidenceSet, Interval


def printable(text: str) -> str:
    """Control characters are shown, never obeyed."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def numbers(found: ConfidenceSet) -> tuple[str, str]:
    """The estimate and the bounds, to as many digits as the width supports."""
    if not isinstance(found, Interval):
        return "(" + ", ".join(
            f"{value:.4g}" for value in found.estimate
        ) + ")", "-" if found._evidence is None else "joint region"
    if not 0 < found.half_width < math.inf:
        return "-" if math.isnan(found.estimate) else f"{found.estimate:.6g}", "-"
    digits = 1 - math.floor(math.log10(found.half_width))
    style = f".{max(digits, 0)}f" if -9 < digits < 12 else ".6g"
    return f"{found.estimate:{style}}", f"[{found.low:{style}}, {found.high:{style}}]"


def summary(name: str, found: ConfidenceSet) -> str:
    estimate, bounds = numbers(found)
    target = "" if found.target == "value" else f" ({found.target})"
    return f"{printable(name)} {estimate} {bounds if found.status == OK else f'({found.status})'}{target}"


def _cells(intervals: Mapping[str, ConfidenceSet]) -> list[list[str]]:
    level = next((f"{100 * found.confidence_level:g}% " for found in intervals.values()), "")
    rows = [[printable(name), *numbers(found), found.target, found.status] for name, found in intervals.items()]
    return [["name", "estimate", f"{level}interval", "target", "status"], *rows]


def reasons(intervals: Mapping[str, ConfidenceSet]) -> list[str]:
    """One line for each distinct problem, with the names that have it."""
    names: dict[str, list[str]] = {}
    for name, found in intervals.items():
        if found.status != OK:
            names.setdefault(f"({found.status}): {found.reason}", []).append(printable(name))
    return [f"{', '.join(each)} {problem}" for problem, each in names.items()]


def as_text(intervals: Mapping[str, ConfidenceSet], caption: str) -> str:
    cells = _cells(intervals)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, "<>><<", widths, strict=True)).rstrip() for row in cells]
    notes = [textwrap.fill(reason, 100, subsequent_indent="  ") for reason in reasons(intervals)]
    return "\n".join([*lines, caption, *notes])


def as_html(intervals: Mapping[str, ConfidenceSet], caption: str) -> str:
    def row(cells: list[str], tag: str) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} class="tex2jax_ignore mathjax_ignore">{html.escape(c)}</{tag}>' for c in cells)
            + "</tr>"
        )

    head, *body = _cells(intervals)
    notes = "".join(
        f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(line)}</p>' for line in [caption, *reasons(intervals)]
    )
    return f"<table><thead>{row(head, 'th')}</thead><tbody>{''.join(row(c, 'td') for c in body)}</tbody></table>{notes}"
