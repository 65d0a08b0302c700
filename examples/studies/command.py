"""The arguments that all studies take, and the way they leave their tables."""

import argparse
from pathlib import Path


def parser(description, runs=None, only=None):
    """`runs` is the default number of runs, and `only` names the parts that `--only` chooses among."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--quick", action="store_true", help="a few small runs, which show only that the study works")
    made.add_argument("--output", type=Path, default=Path("runs"), help="the folder for the tables")
    if runs:
        made.add_argument("--runs", type=int, default=runs)
    if only:
        made.add_argument("--only", default="", help=f"run the {only} whose name contains this")
    return made


def publish(args, name, report):
    args.output.mkdir(parents=True, exist_ok=True)
    (args.output / f"{name}.md").write_text(report)
    print("\n" + report)
