"""Markdown tables."""

import numpy as np


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def number(value, style=".3f"):
    return "-" if value != value else format(value, style)


def quartiles(widths, style=".2f"):
    """The median and the upper quartile, as two cells."""
    return [number(each, style) for each in (np.percentile(widths, [50, 75]) if len(widths) else [np.nan] * 2)]
