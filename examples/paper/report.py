"""The tables and figures, from the rows of all runs."""

import matplotlib.pyplot as plt
import numpy as np
from studies.tables import markdown

from paper.runs import METHODS, PILOT_GRID
from sntd_gym.finite.studies import clustered_interval


def with_coverage(frame):
    return frame.assign(
        covers=frame["error"].abs() <= frame["half_width"],
        covers_projected=(frame["error"] + frame["shift"]).abs() <= frame["half_width"],
        length=2 * frame["half_width"],
        size=frame["shift"].abs(),
    )


def _bounds(group, column):
    return clustered_interval(group[column], group["environment"])


def coverage_table(final):
    rows = []
    for (family, d, stepsize), cell in final.groupby(["family", "d", "stepsize"]):
        means = cell.groupby("method")[["covers", "length"]].mean()
        low, high = _bounds(cell[cell["method"] == "RR-SN"], "covers")
        cells = [f"{means.loc[m, 'covers']:.3f} / {means.loc[m, 'length']:.2g}" for m in METHODS]
        rows.append([family, d, stepsize, cells[0], f"{low:.3f} to {min(high, 1):.3f}", *cells[1:]])
    return markdown(["Task", "d", "Stepsize", METHODS[0], "Cluster interval", *METHODS[1:]], rows)


PAPERS_HEADLINES = {
    "RR-SN coverage, FrozenLake": "0.877 to 0.963",
    "RR-SN coverage, Garnet": "0.927 to 0.963",
    "Garnet length, slow over fast mixing": "about 5",
    "Mean target shift without RR, and with it": "1.75e-02, 4.9e-04",
    "Reduction of the shift": "about 36",
    "Without RR: coverage of its own target": "about 0.95",
    "Without RR: coverage of theta*": "about 0.81",
    "With RR: coverage of theta*": "not given",
    "Warm start: coverage of theta*, length": "0.94, 0.11",
    "Warm start: cluster interval": "0.926 to 0.953",
    "Zero start: coverage of theta*, length": "1.000, 1.69",
}


def headlines(final, indexed):
    """Our figures for one kind of features, in the order of `PAPERS_HEADLINES`."""
    lake, garnet = final[final["family"] == "FrozenLake"], final[final["family"] != "FrozenLake"]

    def span(frame):
        cells = frame[frame["method"] == "RR-SN"].groupby(["family", "d", "stepsize"])["covers"].mean()
        return f"{cells.min():.3f} to {cells.max():.3f}" if len(cells) else "not run"

    means = garnet.groupby("method")[["covers", "covers_projected", "size", "length"]].mean()
    rr, single = means.loc["RR-SN"], means.loc["No-RR SN"]
    mixing = garnet[garnet["method"] == "RR-SN"].groupby("family")["length"].mean()
    last = indexed[(indexed["n"] == indexed["n"].max()) & (indexed["nu"] == 1 / 3) & (indexed["method"] == "RR-SN")]
    starts = {
        start: f"{g['covers_projected'].mean():.3f}, {g['length'].mean():.3g}" for start, g in last.groupby("start")
    }
    return [
        span(lake),
        span(garnet),
        f"{mixing['Garnet slow'] / mixing['Garnet fast']:.1f}",
        f"{single['size']:.2e}, {rr['size']:.1e}",
        f"{single['size'] / rr['size']:.0f}",
        f"{single['covers']:.3f}",
        f"{single['covers_projected']:.3f}",
        f"{rr['covers_projected']:.3f}",
        starts["warm"],
        "{:.3f} to {:.3f}".format(*_bounds(last[last["start"] == "warm"], "covers_projected")),
        starts["zero"],
    ]


def headline_table(gaussian, non_negative):
    rows = [list(row) for row in zip(PAPERS_HEADLINES, PAPERS_HEADLINES.values(), gaussian, non_negative, strict=True)]
    return markdown(["Quantity", "Paper", "Ours, Gaussian features", "Ours, non-negative features"], rows)


def slope_table(indexed):
    """Slopes of log(sqrt(n) * |diagnostic|) on log(n), fitted in each design and then averaged."""

    def slope(frame, column):
        sizes = frame.groupby(["family", "d", "n", "environment", "draw"])[column].mean().abs()
        curves = sizes.groupby(["family", "d", "n"]).mean().unstack("n")
        n = curves.columns.to_numpy(float)
        return np.polyfit(np.log(n), np.log(np.sqrt(n) * curves.to_numpy()).T, 1)[0].mean()

    paper = zip((0.094, -0.004, -0.168, -0.500, -0.660), (-0.307, -0.254, -0.167, 0.136, 0.387), strict=True)
    rows = []
    for (nu, runs), (shift, start) in zip(indexed[indexed["start"] == "zero"].groupby("nu"), paper, strict=True):
        rr, single = runs[runs["method"] == "RR-SN"], runs[runs["method"] == "No-RR SN"]
        numbers = [0.5 - 2 * nu, shift, slope(rr, "shift"), nu - 0.5, start, slope(rr, "error"), slope(single, "shift")]
        covered = rr[rr["n"] == rr["n"].max()]["covers_projected"].mean()
        rows.append([f"{nu:.3g}", *(f"{x:.3f}" for x in [*numbers, covered])])
    header = [
        "Exponent",
        "Shift: theory",
        "paper",
        "ours",
        "Start: theory",
        "paper",
        "ours",
        "Shift without RR",
        "Coverage",
    ]
    return markdown(header, rows)


def cost_table(costs):
    paper = zip(
        ("1.00", "1.13", "1.09", "0.84"), ("180", "517", "232", "180"), ("0", "9,444", "1,974", "0"), strict=True
    )
    rows = [
        [
            row["method"],
            f"{row['seconds']:.2f}",
            f"{row['seconds'] / costs[0]['seconds']:.2f} ({time})",
            f"{row['state'] / 1e3:.0f} ({state})",
            f"{row['peak'] / 1e6:.1f}",
            f"{row['boundaries']:,} ({boundaries})",
        ]
        for row, (time, state, boundaries) in zip(costs, paper, strict=True)
    ]
    return markdown(["Method", "Seconds", "Relative time", "State, kB", "Peak, MB", "Stored boundaries"], rows)


def pilot_scores(pilot):
    """Each rule's worst and mean coverage error over the stepsizes, and its mean length: best first."""
    cells = pilot[pilot["method"].isin(PILOT_GRID)].groupby(["method", "stepsize"])[["covers", "length"]].mean()
    errors = (cells["covers"] - 0.95).abs().groupby("method")
    scores = errors.max().to_frame("worst").assign(mean=errors.mean(), length=cells["length"].groupby("method").mean())
    return scores.sort_values(["worst", "length"])


def pilot_table(pilots):
    rows = []
    for family, pilot in pilots.groupby(pilots["family"].str.split().str[0]):
        scores = pilot_scores(pilot)
        for rule in dict.fromkeys([scores.index[0], "0.1 0.1 t", "0.3 0.0 N"]):
            rank = f"{scores.index.get_loc(rule) + 1} of {len(scores)}"
            rows.append(
                [
                    family,
                    rule.replace(" ", ", "),
                    rank,
                    f"{scores.loc[rule, 'worst']:.3f}",
                    f"{scores.loc[rule, 'length']:.2g}",
                ]
            )
    return markdown(["Pilot", "Exponent, deletion, quantile", "Rank", "Worst coverage error", "Mean length"], rows)


def _figure(rows, columns):
    return plt.subplots(rows, columns, figsize=(4.4 * columns, 2.9 * rows + 0.3), layout="constrained", squeeze=False)


def _curves(ax, frame, x, y, by, order, *, points=False):
    for index, label in enumerate(order):
        groups = frame[frame[by] == label].groupby(x)
        means, (low, high) = groups[y].mean(), np.array([_bounds(group, y) for _, group in groups]).T
        if points:
            ax.errorbar(
                np.arange(len(means)) + 0.15 * (index - 1.5), means, (high - low) / 2, fmt="o", ms=4, label=label
            )
            ax.set_xticks(range(len(means)), means.index)
        else:
            ax.plot(means.index, means, ".-", label=label)
            ax.set_xscale("log")
            if y.startswith("covers"):
                ax.fill_between(means.index, low, np.minimum(high, 1), alpha=0.15)
    if y.startswith("covers"):
        ax.axhline(0.95, color="black", ls="--", lw=0.8)
    elif not points:
        ax.set_yscale("log")
    names = {
        "covers": "coverage",
        "covers_projected": "coverage of theta*",
        "size": "target shift",
        "ratio": "shift / half-width",
    }
    ax.set(xlabel=x, ylabel=names.get(y, y))


def _panels(frames, x, ys, methods, **style):
    figure, axes = _figure(len(ys), len(frames))
    for column, (title, frame) in zip(axes.T, frames.items(), strict=True):
        for ax, y in zip(column, ys, strict=True):
            _curves(ax, frame, x, y, "method", methods, **style)
        column[0].set_title(title)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _pilot_figure(pilot):
    figure, axes = _figure(1, 2)
    scores = pilot_scores(pilot)
    for ax, column, title in zip(axes[0], ("worst", "length"), ("Worst coverage error", "Mean length"), strict=True):
        grid = scores[column].reindex(list(PILOT_GRID)).to_numpy().reshape(5, 6).T
        ax.imshow(grid, cmap="Blues", vmax=1.8 * grid.max(), aspect="auto")
        for (row, col), value in np.ndenumerate(grid):
            ax.text(col, row, f"{value:.2g}", ha="center", va="center", fontsize="small")
        ax.set_xticks(range(5), [rule.split()[0] for rule in list(PILOT_GRID)[::6]])
        ax.set_yticks(range(6), [rule[4:] for rule in list(PILOT_GRID)[:6]])
        ax.set(title=title, xlabel="batch exponent", ylabel="deletion, quantile")
    return figure


def figures(fixed, final, indexed, pilots):
    along = fixed[(fixed["stepsize"] == 0.02) & (fixed["d"] == 10)]
    lake, garnet = final[final["family"] == "FrozenLake"], final[final["family"] != "FrozenLake"]
    garnet = garnet.assign(ratio=garnet["size"] / garnet["half_width"])
    warm, axes = _figure(1, 2)
    third = indexed[(indexed["nu"] == 1 / 3) & (indexed["method"] == "RR-SN")]
    for ax, y in zip(axes[0], ("covers_projected", "length"), strict=True):
        _curves(ax, third, "n", y, "start", ["warm", "zero"])
    axes[0, 1].legend(frameon=False, title="start")
    by_family = {f"{family}, d = 10": along[along["family"] == family] for family in ("FrozenLake", "Garnet slow")}
    shift = _panels(
        {f"Garnet, d = {d}": g for d, g in garnet.groupby("d")}, "stepsize", ["size", "ratio"], ["RR-SN", "No-RR SN"]
    )
    for ax in shift.axes:
        ax.set_xticks(ticks := sorted(set(garnet["stepsize"])), ticks)
        ax.set_xticks([], minor=True)
    return {
        "horizon": _panels(by_family, "n", ["covers", "length"], METHODS),
        "stepsize": _panels(
            {f"FrozenLake, d = {d}": g for d, g in lake.groupby("d")},
            "stepsize",
            ["covers", "length"],
            METHODS,
            points=True,
        ),
        "shift": shift,
        "warm": warm,
        "pilot": _pilot_figure(pilots[pilots["family"] == "FrozenLake"]),
    }
