"""Rerun the numerical experiments of Zeng, Zhang and Shao (2026). An interrupted run resumes."""

import argparse
import itertools
import time
from dataclasses import replace
from pathlib import Path

import matplotlib
import pandas as pd
from paper import report, runs
from paper.instances import Instance

from sntd_gym.finite.replication import Journal, replicate

LAKE_STEPSIZES, GARNET_STEPSIZES = (0.005, 0.01, 0.02, 0.04, 0.06), (0.005, 0.01, 0.02, 0.04)
DESIGNS = [("FrozenLake", 4), ("FrozenLake", 10), *itertools.product(("Garnet fast", "Garnet slow"), (5, 10))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two short trajectories a cell")
    parser.add_argument("--output", type=Path, default=Path("runs"))
    args = parser.parse_args()
    matplotlib.use("Agg")
    began, folder = time.perf_counter(), args.output / ("paper-quick" if args.quick else "paper")
    environments, draws, trajectories, n = (2, 1, 1, 20_000) if args.quick else (10, 3, 10, 10**6)

    def run(name, function, jobs):
        print(name, flush=True)
        done = replicate(
            function,
            jobs,
            n_jobs=1 if args.quick else -1,
            journal=Journal(folder / f"{name}.jsonl", name, jobs),
            progress_bar=True,
        )
        return report.with_coverage(pd.DataFrame([row for rows in done for row in rows]))

    def fixed_jobs(numbers, trajectories, pilot):
        instances = [Instance(*design, e, k) for design in DESIGNS for e in numbers for k in range(draws)]
        return [(i, trajectories, n, LAKE_STEPSIZES if i.is_lake else GARNET_STEPSIZES, pilot) for i in instances]

    pilots = run(
        "pilot", runs.fixed_stepsizes, fixed_jobs(range(100, 100 + max(1, environments // 2 - 1)), trajectories, True)
    )
    jobs = fixed_jobs(range(environments), trajectories, False)
    fixed = run("fixed", runs.fixed_stepsizes, jobs)
    garnets = [job[0] for job in jobs if not job[0].is_lake]
    horizons = [n // 10, n // 5, n // 2, n]
    indexed = run("indexed", runs.horizon_indexed, [(i, trajectories, h, n // 5) for i in garnets for h in horizons])

    others = [replace(instance, is_non_negative=True) for instance in garnets]
    fixed_others = run(
        "non-negative-fixed", runs.fixed_stepsizes, [(i, trajectories, n, GARNET_STEPSIZES, False) for i in others]
    )
    indexed_others = run("non-negative-indexed", runs.horizon_indexed, [(i, trajectories, n, n // 5) for i in others])
    non_negative = report.headlines(fixed_others[fixed_others["n"] == n], indexed_others)

    final = fixed[fixed["n"] == n]
    sections = {
        "Headline results": report.headline_table(report.headlines(final, indexed), non_negative),
        "Coverage / mean length of each method": report.coverage_table(final),
        "Rate slopes": report.slope_table(indexed),
        "Batch-means pilot": report.pilot_table(pilots),
        "Cost (the paper's figures in brackets)": report.cost_table(runs.cost(Instance("FrozenLake", 10, 0, 0), n)),
    }
    text = "\n".join(f"## {title}\n\n{table}" for title, table in sections.items())
    (folder / "tables.md").write_text(text)
    for name, figure in report.figures(fixed, final, indexed, pilots).items():
        figure.savefig(folder / f"paper-{name}.png", dpi=100)
    print(f"{text}\nWrote the tables and figures to {folder} in {(time.perf_counter() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
