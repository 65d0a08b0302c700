"""`plot_values`: the rows of one result side by side, or the value function as a curve or a map."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sntd_gym.accumulation.result import Result
from sntd_gym.experiments.plots import COLOUR, axes_for, check_result, mark_statuses, names_to_plot, unpack
from sntd_gym.intervals.interval import OK, Interval
from sntd_gym.intervals.table import printable

_HEIGHT = 3.4  # Inches, of a curve or a map.


def _side_by_side(result: Result, names: list[str], ax: Any) -> Any:
    found = [result[name] for name in names]
    rows = np.arange(len(names))
    (panel,) = axes_for(ax, 1, min(0.8 + 0.25 * len(names), 60))
    estimate, low, high = unpack(found)
    trusted = ~np.isnan(low)
    panel.errorbar(
        estimate[trusted],
        rows[trusted],
        xerr=[(estimate - low)[trusted], (high - estimate)[trusted]],
        fmt="o",
        color=COLOUR,
        ms=4,
        capsize=3,
        label=_legend(found),
    )
    labels = [
        name + (f" ({one.status})" if np.isnan(one.estimate) else "") for name, one in zip(names, found, strict=True)
    ]
    panel.set_yticks(rows, [printable(label) for label in labels], parse_math=False)
    panel.set_ylim(len(names) - 0.5, -0.5)
    panel.set_xlabel(" or ".join(sorted({one.target for one in found})), parse_math=False)
    _mark(panel, estimate, rows, found)
    return panel.figure


def _legend(found: Sequence[Interval]) -> str:
    return f"{100 * found[0].confidence_level:g}% interval, each by itself"


def _mark(panel: Any, x: np.ndarray, y: np.ndarray, found: Sequence[Interval]) -> None:
    """Rows without an estimate have no mark."""
    drawn = np.flatnonzero([not np.isnan(one.estimate) for one in found])
    mark_statuses(panel, x[drawn], y[drawn], [found[index] for index in drawn.tolist()])


def _with_target(label: str, found: Sequence[Interval]) -> str:
    targets = sorted({one.target for one in found if one.status == OK} - {"value"})
    return printable(f"{label} ({' or '.join(targets)})" if targets else label)


def _tick_whole_numbers(axis: Any, coordinates: np.ndarray) -> None:
    if not (coordinates % 1).any():
        axis.get_major_locator().set_params(integer=True)


def _curve(panel: Any, label: str, x: np.ndarray, found: Sequence[Interval]) -> None:
    order = np.argsort(x)
    x = x[order]
    found = [found[index] for index in order.tolist()]
    estimate, low, high = unpack(found)
    panel.fill_between(x, low, high, color=COLOUR, alpha=0.22, lw=0, label=_legend(found))
    panel.vlines(x, low, high, color=COLOUR, alpha=0.5, lw=1)
    panel.plot(x, np.where(np.isnan(low), np.nan, estimate), ".-", color=COLOUR, ms=4, label="estimate")
    panel.set_ylabel(_with_target(label, found), parse_math=False)
    _tick_whole_numbers(panel.xaxis, x)
    _mark(panel, x, estimate, found)


def _map(panel: Any, label: str, x: np.ndarray, y: np.ndarray, found: Sequence[Interval]) -> None:
    """Only the estimates that can be trusted get a colour, so that a wild one cannot take the whole scale."""
    estimate, low, high = unpack(found)
    columns, column = np.unique(x, return_inverse=True)
    rows, row = np.unique(y, return_inverse=True)
    grid = np.full((len(rows), len(columns)), np.nan)
    grid[row, column] = np.where(np.isnan(low), np.nan, estimate)
    mesh = panel.pcolormesh(columns, rows, np.ma.masked_invalid(grid), shading="nearest")
    panel.figure.colorbar(mesh, ax=panel).set_label(_with_target(label, found), parse_math=False)
    _tick_whole_numbers(panel.xaxis, x)
    _tick_whole_numbers(panel.yaxis, y)
    if not np.isnan(low).all():
        widths = f"half-widths {np.nanmin(high - low) / 2:.2g} to {np.nanmax(high - low) / 2:.2g}"
        panel.plot([], [], " ", label=f"{100 * found[0].confidence_level:g}% {widths}")
    _mark(panel, x, y, found)
    panel.grid(False)


def _varying(places: dict[str, list[float]]) -> dict[int, np.ndarray]:
    """The coordinates in which these states differ, by their index. There are none unless all states have as many."""
    if len(set(map(len, places.values()))) != 1:
        return {}
    by_coordinate = np.array(list(places.values())).T
    return {index: values for index, values in enumerate(by_coordinate) if np.ptp(values)}


def _value_functions(result: Result, names: list[str] | None) -> dict[str, dict[str, list[float]]]:
    """The places of the rows to draw, under the label of each call of `state_values`. Empty if they make no picture."""
    functions = {}
    for label, places in (result.design._states or {}).items():
        chosen = {name: place for name, place in places.items() if names is None or name in names}
        if chosen:
            functions[label] = chosen
    has_other_rows = names is not None and sum(map(len, functions.values())) < len(names)
    can_be_drawn = all(len(_varying(places)) in (1, 2) for places in functions.values())
    return functions if can_be_drawn and not has_other_rows else {}


def plot_values(result: Result, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The intervals of one result.

    The rows of `state_values` make a curve in its band if the states differ in one coordinate, and a map if they differ
    in two. Any other rows stand side by side.

    Args:
        result: Any `Result`.
        names: The contrasts to draw. The default is those of `state_values` if they make a picture, and otherwise all.
        ax: Matplotlib axes to draw on, one for each curve or map. By default a figure is made.

    Returns:
        The figure. Only intervals that are "ok" are drawn, and the other estimates are marked with their status.

    Raises:
        ValueError: If a name is not in the results.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0)
        >>> figure = sn.plot_values(result)
    """
    check_result(result)
    chosen = names_to_plot([result], names)
    functions = _value_functions(result, None if names is None else chosen)
    if not functions:
        return _side_by_side(result, chosen, ax)

    panels = axes_for(ax, len(functions), _HEIGHT, sharex=False)
    for panel, (label, places) in zip(panels, functions.items(), strict=True):
        found = [result[name] for name in places]
        varying = _varying(places)
        is_one_number = len(next(iter(places.values()))) == 1
        titles = ["state" if is_one_number else f"observation[{index}]" for index in varying]
        coordinates = list(varying.values())
        panel.set_xlabel(titles[0])
        if len(varying) == 1:
            _curve(panel, label, coordinates[0], found)
        else:
            panel.set_ylabel(titles[1])
            _map(panel, label, coordinates[0], coordinates[1], found)
    return panels[0].figure
