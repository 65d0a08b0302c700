"""The figures of a report, as SVG images that the page holds within itself, or as PDFs for a paper."""

import base64
import contextlib
import io
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from sntd_gym._support import files
from sntd_gym._support.warning import warn
from sntd_gym.experiments.plots import cut_extremes, tidy, unpack
from sntd_gym.experiments.report.contents import Curve, Report
from sntd_gym.experiments.task_plots import add_legend, draw_rows, plot_profile, shortened, styles
from sntd_gym.experiments.tasks import IMPROVEMENT, TITLES
from sntd_gym.intervals.table import printable

_WIDTH = 4  # Inches. The text is then still legible on a phone, and in a paper's column.
# The browser draws the text, as it has fonts for every script. The salt makes the same runs give the same file.
# Publishers refuse Matplotlib's default Type 3 fonts, and 42 is TrueType.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "sntd-gym", "font.size": 9, "pdf.fonttype": 42}
_WIDE_FONTS = ("WenQuanYi Zen Hei", "Droid Sans Fallback", "Microsoft YaHei", "Arial Unicode MS", "Noto Sans CJK JP")


class Picture(NamedTuple):
    """`kind` is its place on the page: "aggregate", "profile", "iqm", "improvement" or "curve"."""

    kind: str
    name: str
    figure: Any


@contextlib.contextmanager
def _styled(**settings: Any) -> Iterator[list[warnings.WarningMessage]]:
    with matplotlib.style.context(["default", _STYLE, settings]), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def _pictures(report: Report, stand_alone: bool) -> Iterator[Picture]:
    """On the page, the tasks' curves share one legend and have captions. Figures that `stand_alone` have their own."""
    lines = styles(report.algorithms)
    metric = "episode return" if report.metric == "episode_return" else printable(report.metric)
    score = "normalized score" if report.scales else metric
    for name in next(iter(report.summaries.values())).aggregates if report.summaries else ():
        panel = _panel_for_rows(len(lines))
        found = {algorithm: summary.aggregates[name] for algorithm, summary in report.summaries.items()}
        draw_rows(panel, found, [colour for colour, _ in lines.values()])
        panel.set_xlabel(f"{TITLES[name]} of {score}", parse_math=False)
        panel.set_ylabel("algorithm")
        yield Picture("aggregate", name, panel.figure)
    if report.summaries:
        panel = _panel()
        plot_profile(report.summaries, ax=panel)
        panel.set_xlabel(score, parse_math=False)
        yield Picture("profile", "performance_profile", panel.figure)
    if report.iqm_curves:
        panel = _panel()
        _draw_curves(panel, report.iqm_curves, lines, f"IQM of {score}", has_legend=True)
        yield Picture("iqm", "iqm_over_timesteps", panel.figure)
    if chances := report.improvements:
        panel = _panel_for_rows(len(chances))
        found = {f"{better} > {worse}": chance for (better, worse), chance in chances.items()}
        draw_rows(panel, found, [lines[better][0] for better, _ in chances])
        panel.axvline(0.5, color="0.4", lw=0.8)
        panel.set(xlim=(-0.02, 1.02), xlabel=TITLES[IMPROVEMENT], ylabel="comparison")
        yield Picture("improvement", IMPROVEMENT, panel.figure)
    for task, curves in report.curves.items():
        # Fixed margins take half the time of a computed layout.
        panel = _panel() if stand_alone else Figure((_WIDTH, 2.6)).add_axes((0.18, 0.17, 0.78, 0.79))
        _draw_curves(panel, curves, lines, metric, has_legend=stand_alone)
        if stand_alone:
            panel.figure.suptitle(shortened(printable(task)), size="medium", parse_math=False)
        yield Picture("curve", task, panel.figure)


def _panel(height: float = 3) -> Any:
    return Figure((_WIDTH, height), layout="constrained").subplots()


def _panel_for_rows(count: int) -> Any:
    return _panel(0.7 + 0.25 * max(count, 3))  # With fewer rows, the label of the axis would not fit.


def _draw_curves(
    panel: Any, curves: Mapping[str, Curve], lines: Mapping[str, tuple[str, str]], label: str, has_legend: bool
) -> None:
    drawn = {}
    for algorithm, curve in curves.items():
        colour, dashes = lines[algorithm]
        times = np.array(list(curve))
        estimate, low, high = unpack(list(curve.values()))
        (drawn[algorithm],) = panel.plot(
            times, estimate, color=colour, ls=dashes, lw=1.3, marker="o" * (len(times) == 1)
        )
        panel.fill_between(times, low, high, color=colour, alpha=0.18, lw=float(len(times) == 1))
    cut_extremes(panel, [np.column_stack(unpack(list(curve.values()))[1:]) for curve in curves.values()])
    if has_legend:
        add_legend(panel, drawn)
    panel.set_xlabel("timesteps")
    panel.set_ylabel(label, parse_math=False)
    panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    tidy(panel)


def as_urls(report: Report) -> dict[str, dict[str, str]]:
    """For each kind of picture, each one's name and its data URL."""
    urls: dict[str, dict[str, str]] = {kind: {} for kind in ("aggregate", "profile", "iqm", "improvement", "curve")}
    with _styled():
        for kind, name, figure in _pictures(report, stand_alone=False):
            image = io.BytesIO()
            figure.savefig(image, format="svg", metadata={"Date": None})
            urls[kind][name] = "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
    return urls


def write_pdfs(report: Report, folder: Path) -> int:
    """Returns their number."""
    folder.mkdir(parents=True, exist_ok=True)
    installed = font_manager.get_font_names()
    written: set[str] = set()
    with _styled(**{"font.family": ["DejaVu Sans", *(font for font in _WIDE_FONTS if font in installed)]}) as caught:
        for kind, name, figure in _pictures(report, stand_alone=True):
            stem = re.sub(r"[^\w-]", "_", f"curve_{name[:60]}" if kind == "curve" else name)
            while stem.lower() in written:
                stem += "_"
            written.add(stem.lower())
            with files.replacing(folder / f"{stem}.pdf") as file:
                figure.savefig(file, format="pdf", metadata={"CreationDate": None})
    if any(str(warning.message).startswith("Glyph") for warning in caught):
        warn(f"No font here has all the letters of your names, so the PDFs show boxes. Install {_WIDE_FONTS[0]}.")
    return len(written)
