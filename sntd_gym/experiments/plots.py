"""Plots of intervals. Each takes Matplotlib axes to draw on, or makes them, and returns the figure."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sntd_gym._support import checks
from sntd_gym._support.warning import quiet
from sntd_gym.accumulation.result import Result, rows_of_states
from sntd_gym.estimators.critic_bias import is_bias
from sntd_gym.estimators.question import AVERAGE_REWARD, CRITIC_BIAS, TD_START
from sntd_gym.experiments.history import as_history
from sntd_gym.experiments.readers.curves import standing
from sntd_gym.experiments.seeds import SeedSummary
from sntd_gym.intervals.interval import NO_VARIATION, OK, Interval
from sntd_gym.intervals.table import IntervalTable, counted, printable

COLOUR = "#1f66b3"
_WARNING = "#c8501e"
_COLOURS = (COLOUR, "#2a8a4a", "#8e44ad", "#b8860b", "#0f8b8d", "#c2185b", "#5d4037", "#455a64")  # None is _WARNING.
_HEIGHT = 2.4  # Inches, of a panel over time.
_EXTREME = 3  # An interval that is so many times the curves' range, and each band's usual width, would flatten them.
_MARGIN = 0.05  # Matplotlib's own.
_STATES_OVER_TIME = 6
_EVALUATION_STEPS = "evaluation steps"
_MEANINGS = {
    "start": "discounted return",
    TD_START: "discounted return, by RR-TD",
    "episode_return": "return of an episode",
    AVERAGE_REWARD: "reward a step",
    "episode_length": "steps",
    "success_rate": "share of episodes",
}


def names_to_plot(results: Sequence[Any], names: str | Sequence[str] | None) -> list[str]:
    known = list(
        dict.fromkeys(name for result in results for name, found in result.items() if isinstance(found, Interval))
    )
    if not known:
        raise ValueError("There is no interval to plot. Pass at least one evaluation with a scalar contrast.")
    if names is None:
        return known
    return [checks.choice("each of names", name, known) for name in ([names] if isinstance(names, str) else names)]


def names_over_time(results: Sequence[Any]) -> list[str]:
    """The rows that get a panel unasked. A value function has too many, so it gets some only if there is no other."""
    names = names_to_plot(results, None)
    of_states = rows_of_states(results[-1].design) if isinstance(results[-1], Result) else set()
    return [name for name in names if name not in of_states] or names[:_STATES_OVER_TIME]


def axes_for(ax: Any, panels: int, height: float, sharex: bool = True) -> list[Any]:
    """The user's, or those of a new figure with panels of this height."""
    if ax is not None:
        if np.size(ax) != panels:
            raise ValueError(f"ax must hold {panels} axes, one for each panel, got {np.size(ax)}. Pass as many.")
        return list(np.ravel(ax))
    pyplot = checks.require("matplotlib.pyplot", "plot", "Plotting")
    checks.integer("the number of names to plot", panels, 1, 24)
    return add_panels(pyplot.figure(), panels, height, sharex)


def add_panels(figure: Any, panels: int, height: float = _HEIGHT, sharex: bool = True) -> list[Any]:
    figure.set_size_inches(7, 0.6 + height * panels)
    figure.set_layout_engine("constrained")
    return list(figure.subplots(panels, sharex=sharex, squeeze=False)[:, 0])


def tidy(panel: Any) -> None:
    panel.grid(alpha=0.25)
    panel.spines[["top", "right"]].set_visible(False)


def cut_extremes(panel: Any, bands: Sequence[np.ndarray]) -> None:
    """Fit the vertical axis to its curves and their bands, given as pairs of bounds, without the extreme pairs."""
    values = np.concatenate([line.get_ydata() for line in panel.lines])
    values = values[np.isfinite(values)]
    bands = [band[np.isfinite(band).all(axis=1)] for band in bands if np.isfinite(band).any()]
    if not bands or not panel.get_autoscaley_on():
        return
    means = np.concatenate([line.get_ydata() for line in panel.lines if line.get_alpha() is None])  # No single runs.
    usual = max(np.nanmax(means) - np.nanmin(means), *(np.median(np.ptp(band, axis=1)) for band in bands))
    bounds = np.concatenate(bands)
    is_ordinary = np.ptp(bounds, axis=1) <= _EXTREME * usual
    shown = np.append(values, bounds[is_ordinary])
    if not is_ordinary.all():
        panel.set_ylim(shown.min() - _MARGIN * np.ptp(shown), shown.max() + _MARGIN * np.ptp(shown), auto=None)


def unpack(found: Sequence[Interval]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimates, and the bounds that can be trusted."""
    estimate, low, high = np.array([(one.estimate, one.low, one.high) for one in found]).T
    trusted = np.array([one.status == OK for one in found])
    return estimate, np.where(trusted, low, np.nan), np.where(trusted, high, np.nan)


def mark_statuses(ax: Any, x: np.ndarray, y: np.ndarray, found: Sequence[Interval]) -> None:
    """Mark every estimate that has no trusted interval with the reason."""
    statuses = np.array([one.status for one in found])
    for status, marker in zip(sorted(set(statuses) - {OK}), "sD^vPX*hp<>o" * 2, strict=False):
        colour = "0.35" if status == NO_VARIATION else _WARNING
        ax.plot(
            x[statuses == status],
            y[statuses == status],
            marker,
            color=colour,
            mfc="white",
            ms=5,
            label=printable(status),
        )
    # Above the axes, where its markers cannot pass for data.
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    where = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3, "borderaxespad": 0.1, "columnspacing": 1}
    for text in ax.legend(entries.values(), entries, fontsize="small", edgecolor="0.8", **where).get_texts():
        text.set_parse_math(False)
    tidy(ax)


def _single_runs(panel: Any, name: str, points: Sequence[SeedSummary], colour: str) -> None:
    for label in dict.fromkeys(label for point in points for label in point.scores.get(name, {})):
        own = [(point.timesteps, point.scores[name][label]) for point in points if label in point.scores.get(name, {})]
        panel.plot(*zip(*own, strict=True), color=colour, alpha=0.3, lw=0.7, zorder=1)


class _Curve(NamedTuple):
    """Results over time. `label` is empty for a curve that stands alone."""

    results: Sequence[Any]
    times: Sequence[int]
    label: str = ""


def _free_colour(panel: Any) -> str:
    """The first that no curve on these axes has, also from an earlier call."""
    used = [line.get_color() for line in panel.lines]
    return min(_COLOURS, key=used.count)


def _draw(panel: Any, curve: _Curve, name: str, label: str, is_path: bool) -> None:
    """One row of one curve, with its band."""
    results = [result for result in curve.results if name in result]
    x = np.array([time for time, result in zip(curve.times, curve.results, strict=True) if name in result], float)
    found = [result[name] for result in results]
    estimate, low, high = unpack(found)
    colour = _free_colour(panel)
    kind = "band" if is_path and results[-1].design.band_from is not None else "interval"
    level = f"{100 * found[0].confidence_level:g}% {kind}"
    legend = label or "estimate"
    if isinstance(results[-1], SeedSummary):
        _single_runs(panel, name, results, colour)
        legend = f"{label or 'mean'} of {counted([len(point.scores[name]) for point in results], 'seed')}"
    dashes = "--" if label.startswith(TD_START) else "-"  # It would hide the line of "start".
    has_level = level in panel.get_legend_handles_labels()[1]
    panel.fill_between(x, low, high, color=colour, alpha=0.22, lw=0, label="" if has_level else level)
    panel.plot(x, estimate, color=colour, ls=dashes, label=printable(legend))
    panel.vlines(x, low, high, color=colour, alpha=0.5, lw=1)
    panel.plot(x, estimate, ".", color=colour, ms=4)
    mark_statuses(panel, x, estimate, found)


def _last_with(curves: Sequence[_Curve], name: str) -> Any:
    return [result for curve in curves for result in curve.results if name in result][-1]


def _with_target(curves: Sequence[_Curve], name: str) -> str:
    target = _last_with(curves, name)[name].target
    return name if target == "value" else f"{name} ({target})"


def _panels(curves: Sequence[_Curve], names: Any, ax: Any, is_live: bool) -> list[list[str]]:
    """The rows of each panel. The two estimates of the start share one, live or to make room for the bias."""
    results = [result for curve in curves for result in curve.results]
    if names is not None:
        return [[name] for name in names_to_plot(results, names)]
    names = names_over_time(results)
    may_share = ax is None and len(curves) == 1 and (is_live or CRITIC_BIAS in names)
    if may_share and {"start", TD_START} <= {*names}:
        return [[name, TD_START] if name == "start" else [name] for name in names if name != TD_START]
    for unasked in (CRITIC_BIAS, TD_START, AVERAGE_REWARD):  # The user's axes may have no room for these.
        if ax is not None and np.size(ax) < len(names):
            names = [name for name in names if name != unasked]
    return [[name] for name in names]


def _over_time(curves: Sequence[_Curve], time_label: str, names: Any, ax: Any, figure: Any = None) -> Any:
    """It draws on the user's axes, or else on an empty `figure`, or else on a new one."""
    rows = _panels(curves, names, ax, is_live=figure is not None)
    panels = axes_for(ax, len(rows), _HEIGHT) if figure is None else add_panels(figure, len(rows))
    for own, panel in zip(rows, panels, strict=True):
        for name in own:
            for curve in curves:
                if any(name in result for result in curve.results):
                    _draw(
                        panel,
                        curve,
                        name,
                        _with_target(curves, name) if own[1:] else curve.label,
                        time_label == _EVALUATION_STEPS,
                    )
        name = own[0]
        last = _last_with(curves, name)
        panel.set_title(printable(_with_target(curves, name)), loc="left", parse_math=False)
        panel.set_ylabel(_MEANINGS.get(name, "value"))
        panel.xaxis.set_major_formatter("{x:,.0f}")
        if name == CRITIC_BIAS or (isinstance(last, Result) and is_bias(last.design.methods.get(name, ""))):
            panel.axhline(0, color="0.2", lw=0.8, zorder=1)
            panel.set_ylabel("prediction minus return")
        # The axes may have the intervals of an earlier call too.
        bars = [drawn.get_segments() for drawn in panel.collections if hasattr(drawn, "get_segments")]
        cut_extremes(panel, [np.array([bar[:, 1] for bar in own if len(bar) == 2]) for own in bars])
    panels[-1].set_xlabel(time_label)
    return panels[0].figure


def _without_abandoned(results: Sequence[Any], label: str) -> _Curve:
    """Where training went back, the later evaluations replace those that it had passed, as in a learning curve."""
    times = np.array([result.timesteps for result in results], float)
    kept = list(itertools.compress(results, standing(label or "The history", times) if len(times) else []))
    return _Curve(kept, [result.timesteps for result in kept], label)


def _over_training(histories: Mapping[str, Any], names: Any, ax: Any, figure: Any = None) -> Any:
    every = {}
    for label, history in histories.items():
        is_curve = isinstance(history, list) and history and all(isinstance(point, SeedSummary) for point in history)
        every[str(label)] = history if is_curve else as_history(history)
    if all(result.timesteps is not None for results in every.values() for result in results):
        curves = [_without_abandoned(results, label) for label, results in every.items()]
        return _over_time(curves, "timesteps", names, ax, figure)
    curves = [_Curve(results, range(len(results)), label) for label, results in every.items()]
    return _over_time(curves, "evaluation", names, ax, figure)


def draw_history(figure: Any, history: Sequence[Result]) -> None:
    """The live picture of a callback, on an empty figure that pyplot need not know."""
    with quiet():
        _over_training({"": history}, None, None, figure)


def plot_curves(curve: list[SeedSummary], baseline: list[SeedSummary] | None, names: Sequence[str] | None) -> Any:
    """A learning curve, and a baseline's on the same axes."""
    shared = [
        name for name in names_to_plot(curve, names) if baseline is None or any(name in point for point in baseline)
    ]
    return plot_history(curve if baseline is None else {"": curve, "baseline": baseline}, shared)


def check_result(result: Any) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be what evaluate_value returns, got {checks.show(result)}.")


def plot_path(result: Result, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The intervals against the steps of one evaluation, with a panel for each name.

    Args:
        result: What `evaluate_value` returned.
        names: The contrasts to draw. The default is all of them.
        ax: Matplotlib axes to draw on, one for each name. By default a figure is made.

    Returns:
        The figure. Only intervals that are "ok" are drawn, and the other estimates are marked with their status.

    Raises:
        ValueError: If a name is not in the results.

    Examples:
        >>> import sntd_gym as sn
        >>> policy = [0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0]
        >>> result = sn.evaluate_value("FrozenLake-v1", policy, gamma=0.99, n_steps=20_000, seed=0, band=True)
        >>> figure = sn.plot_path(result, "start")
    """
    check_result(result)
    path = result.path or [result]
    return _over_time([_Curve(path, [look.n_steps for look in path])], _EVALUATION_STEPS, names, ax)


def plot_history(
    history: str | Path | Iterable[Any] | Mapping[str, Any], names: str | Sequence[str] | None = None, *, ax: Any = None
) -> Any:
    """The intervals against training timesteps, with a panel for each name.

    Args:
        history: A callback's `history` or `log_path`, or what `learning_curve` returned. For several curves in one
            figure, a dict that maps their labels to such things. Evaluations that a resumed run abandoned are left out.
        names: The contrasts to draw. The default is all of them. Beside "critic_bias", "td_start" is then drawn in the
            panel of "start".
        ax: Matplotlib axes to draw on, one for each name. By default a figure is made.

    Returns:
        The figure. Only intervals that are "ok" are drawn, and the other estimates are marked with their status.

    Raises:
        ValueError: If a name is not in the results.

    Examples:
        >>> import sntd_gym as sn
        >>> history = [sn.evaluate_episodes([True] * wins + [False] * (20 - wins)) for wins in (2, 9, 17)]
        >>> figure = sn.plot_history(history)
    """
    is_labelled = isinstance(history, Mapping) and not isinstance(history, IntervalTable)
    return _over_training(history if is_labelled else {"": history}, names, ax)  # type: ignore[arg-type]
