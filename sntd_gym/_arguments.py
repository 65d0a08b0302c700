"""The arguments of the `sntd-gym` command."""

import argparse
import contextlib
import json
from pathlib import Path
from typing import Any, NoReturn

_UNTRUSTED = (
    "Loading a model, a VecNormalize file or a Zoo folder can run any code in it: use only files that you trust."
)
_METRIC = "the tag or column to read, where * stands for any text (default: the evaluations)"
_MODEL = "a saved SB3 model (.zip), or the folder of an RL Zoo run"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sntd-gym: error: {message} (see {self.prog} --help)\n")


def _json_object(text: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(value := json.loads(text), dict):
            return value
    raise argparse.ArgumentTypeError(f"""must be a JSON object, like '{{"is_slippery": false}}', got {text!r}""")


def _add_run_options(parser: argparse.ArgumentParser, models: int) -> None:
    add = parser.add_argument
    add("--env", metavar="ID", help="the Gymnasium id; a Zoo folder knows its own")
    add("--env-kwargs", type=_json_object, default={}, metavar="JSON", help="arguments for gymnasium.make")
    add("--algo", help="ppo, sac, ppo_lstm, ...; by default read from the file")
    add(
        "--vec-normalize",
        type=Path,
        nargs=models,
        metavar="FILE",
        help="each model's saved VecNormalize, or - for none",
    )
    add("--n-steps", type=float, metavar="N", help="the budget of steps (default: 100000)")
    add("--n-episodes", type=int, metavar="N", help="a budget in its place: this many episodes of each model")
    add("--n-jobs", type=int, default=1, metavar="N", help="processes that step the envs (default: 1)")
    add("--no-unseen-failure", action="store_true", help="make no allowance for a failure that has not happened")
    add("--n-envs", type=int, metavar="N", help="copies of the env to step together, if they are one task")
    add("--gamma", type=float, help="the discount (default: the model's)")
    add("--confidence-level", type=float, default=0.95, metavar="P", help="default: 0.95")
    add(
        "--truncation",
        choices=["bootstrap", "terminal"],
        default="bootstrap",
        help="terminal: a time limit ends the return",
    )
    add("--stochastic", action="store_true", help="sample actions instead of taking the most likely")
    add("--half-width", type=float, metavar="W", help="stop once the start value's interval is this narrow")
    add("--seed", type=int, help="for a repeatable result")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here, and resume it from here")
    add("--json", action="store_true", help="print the result as JSON")


def make_parser(version: str) -> argparse.ArgumentParser:
    parser = _Parser(prog="sntd-gym", description="Confidence intervals for the value of a policy.", epilog=_UNTRUSTED)
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, example: str) -> argparse.ArgumentParser:
        epilog = f"Example: sntd-gym {name} {example}." + (f" {_UNTRUSTED}" if name in ("evaluate", "compare") else "")
        return commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".", epilog=epilog)

    for name, models, purpose, example in (
        ("evaluate", 1, "estimate the value of a saved model", "model.zip --env CartPole-v1"),
        ("compare", 2, "estimate the first model's value minus the second's", "new.zip old.zip --env CartPole-v1"),
    ):
        run = command(name, purpose, example)
        run.add_argument("models", type=Path, nargs=models, metavar="MODEL", help=_MODEL)
        _add_run_options(run, models)
    episodes = command("episodes", "give intervals from episodes that were played", "trials.csv --baseline old.csv")
    add = episodes.add_argument
    add("data", type=Path, metavar="FILE", help="a CSV, evaluations.npz, eval_info.json, or a folder of Monitor files")
    add("--baseline", type=Path, metavar="FILE", help="subtract the means of another policy's episodes")
    add("--paired", action="store_true", help="the k-th episodes of the two had the same start")
    add("--last", type=int, metavar="K", help="keep only the last K episodes, as of a training log")
    add("--metric", action="append", default=[], metavar="COLUMN", help="the mean of this column; may be repeated")
    add("--success", action="append", default=[], metavar="COLUMN", help="the rate of this column's true values")
    add("--confidence-level", type=float, default=0.95, metavar="P", help="default: 0.95")
    add("--json", action="store_true", help="print the result as JSON")
    plot = command("plot", "plot a callback's history", "logs/ -o value.png")
    plot.add_argument("history", type=Path, help="the callback's log_path, or its evaluations.jsonl or .npz")
    plot.add_argument(
        "-o", "--output", type=Path, default=Path("history.png"), help="the image to write (default: history.png)"
    )
    plot.add_argument("--names", nargs="+", metavar="NAME", help="the contrasts to draw (default: all)")
    plot.add_argument("--csv", type=Path, metavar="FILE", help="also export the history as CSV")
    plot.add_argument("--json", action="store_true", help="print the history as JSON")
    seeds = command("seeds", "give the mean over training seeds", "logs/sac/* --baseline logs/td3/* -o curves.png")
    add = seeds.add_argument
    add("runs", type=Path, nargs="+", metavar="FOLDER", help="each seed's log folder or log file")
    add("--metric", metavar="NAME", help=_METRIC)
    add("--baseline", type=Path, nargs="+", metavar="FOLDER", help="subtract the mean of these runs")
    add("--confidence-level", type=float, default=0.95, metavar="P", help="default: 0.95")
    add("-o", "--output", "--plot", type=Path, metavar="FILE", help="plot the learning curves to this image")
    add("--names", nargs="+", metavar="NAME", help="what to plot (default: all)")
    add("--json", action="store_true", help="print the result as JSON")
    report = command("report", "write a report on algorithms, tasks and seeds", "logs/ -o report.html")
    add = report.add_argument
    add("root", type=Path, metavar="ROOT", help="the folder that holds the runs")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("report.html"),
        metavar="FILE",
        help="a page (default: report.html), or tables as .md, .tex or .csv",
    )
    add("--pattern", help="a run's path under ROOT, where * is any text (default: the Zoo's {algorithm}/{task}_{seed})")
    add("--metric", metavar="NAME", help=_METRIC)
    add("--baseline", metavar="ALGORITHM", help="compare the others with this one (default: every pair)")
    add("--normalize", type=Path, metavar="FILE", help="a CSV file with the columns task, low and high")
    add("--confidence-level", type=float, default=0.95, metavar="P", help="default: 0.95")
    return parser
