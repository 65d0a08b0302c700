"""The `sntd-gym` command."""

import argparse
import contextlib
import functools
import json
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import sntd_gym as sn
from sntd_gym._support import checks
from sntd_gym._support.warning import gathered, told
from sntd_gym.evaluation.evaluate import make_question
from sntd_gym.experiments import seeds
from sntd_gym.experiments.episodes import any_history
from sntd_gym.experiments.history import file_of
from sntd_gym.experiments.plots import plot_curves
from sntd_gym.experiments.report.command import write_report
from sntd_gym.experiments.runs import checked_columns, metric_name
from sntd_gym.experiments.scores import checked_range, last_scores, last_timestep
from sntd_gym.experiments.seeds import SeedSummary
from sntd_gym.intervals import table
from sntd_gym.rollouts.budget import choose_n_envs
from sntd_gym.rollouts.known import is_known, time_limit_of

_UNTRUSTED = (
    "Loading a model, a VecNormalize file or a Zoo folder can run any code in it: use only files that you trust."
)
_MOST_READINGS = 4
_METRIC = "the tag or column to read, where * stands for any text (default: the evaluations)"
_COLUMNS = (
    "timestep=epoch,task=game, for the kinds algorithm, task, seed, timestep, value and metric. Without a header, the "
    "columns are numbered from 1"
)
_MODEL = "a saved SB3 model (.zip), or the folder of an RL Zoo run"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sntd-gym: error: {message} (see {self.prog} --help)\n")


def _json_object(text: str) -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        if isinstance(value := json.loads(text), dict):
            return value
    raise argparse.ArgumentTypeError(f"""must be a JSON object, like '{{"is_slippery": false}}', got {text!r}""")


def _columns(text: str) -> dict[str, str]:
    try:
        return checked_columns(dict(pair.strip().split("=", 1) for pair in text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be like {_COLUMNS}, got {text!r}") from None


def _timestep(text: str) -> int:
    with contextlib.suppress(ValueError, OverflowError):
        return int(float(text.replace(",", "")))
    raise argparse.ArgumentTypeError(f"must be a number, like 500000 or 5e5, got {text!r}")


def _with_plain_range(argv: Sequence[str]) -> list[str]:
    """argparse would take -inf for an option. The range may also be written as LOW,HIGH."""
    words = [part for word in argv for part in (word.split("=", 1) if word.startswith("--score-range=") else [word])]
    if "--score-range" in words[:-1]:
        start = words.index("--score-range") + 1
        stop = start + (1 if "," in words[start] else 2)
        words[start:stop] = [f" {end}" for end in ",".join(words[start:stop]).split(",")]
    return words


def _add_log_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--metric", metavar="NAME", help=_METRIC)
    parser.add_argument(
        "--score-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the possible scores, or inf"
    )
    parser.add_argument(
        "--at", type=_timestep, metavar="TIMESTEP", help="score all runs there (default: at their ends)"
    )
    parser.add_argument("--columns", type=_columns, default={}, metavar="KIND=NAME,...", help=f"such as {_COLUMNS}")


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
    add("--no-unseen-failure", action="store_true", help="do not widen intervals in case a rare failure was missed")
    add("--n-envs", type=int, metavar="N", help="copies of the env to step together, if they are one task")
    add("--gamma", type=float, help="the discount (default: the model's)")
    add("--confidence-level", type=float, default=0.95, metavar="P", help="default: 0.95")
    add(
        "--truncation",
        choices=["bootstrap", "terminal"],
        default="bootstrap",
        help="terminal: a time limit ends the return",
    )
    add(
        "--continuing",
        action=argparse.BooleanOptionalAction,
        help="the task never ends, so step past its time limit; or its episodes do end, so cut none",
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
    add(
        "data", type=Path, metavar="FILE", help="a table, evaluations.npz, eval_info.json, or a folder of Monitor files"
    )
    add("--baseline", type=Path, metavar="FILE", help="subtract the means of another policy's episodes")
    add("--paired", action="store_true", help="the k-th episodes of the two had the same start")
    add("--band", action="store_true", help="intervals that hold however often you add trials and look again")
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
    over_seeds = command("seeds", "give the mean over training seeds", "logs/sac/* --baseline logs/td3/* -o curves.png")
    add = over_seeds.add_argument
    add(
        "runs", type=Path, nargs="+", metavar="FOLDER", help="each seed's log folder or log file, or one folder of them"
    )
    _add_log_options(over_seeds)
    add("--paired", action="store_true", help="the k-th runs and the k-th of the baseline share their seed")
    add("--baseline", type=Path, nargs="+", metavar="FOLDER", help="subtract the mean of these runs")
    add("--confidence-level", type=float, default=0.95, metavar="P", help="default: 0.95")
    add("-o", "--output", "--plot", type=Path, metavar="FILE", help="plot the learning curves to this image")
    add("--names", nargs="+", metavar="NAME", help="what to plot (default: all)")
    add("--json", action="store_true", help="print the result as JSON")
    report = command("report", "write a report on algorithms, tasks and seeds", "logs/ -o report.html")
    add = report.add_argument
    add("root", type=Path, metavar="ROOT", help="the folder or the table that holds the runs")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("report.html"),
        metavar="FILE",
        help="a page (default: report.html), or tables as .md, .tex or .csv",
    )
    add("--pattern", help="a run's path under ROOT, like {algorithm}/{task}/seed_{seed}, where * is any text")
    _add_log_options(report)
    add("--paired", action="store_true", help="each seed is one training run, which is scored on every task")
    add("--figures", type=Path, metavar="DIR", help="also write each figure there as a PDF")
    add("--baseline", metavar="ALGORITHM", help="compare the others with this one (default: every pair)")
    add("--normalize", type=Path, metavar="FILE", help="a CSV file with the columns task, low and high")
    add("--confidence-level", type=float, default=0.95, metavar="P", help="default: 0.95")
    return parser


def _run(args: argparse.Namespace) -> sn.Result:
    loading = checks.require("sntd_gym.sb3.loading", "sb3", f"sntd-gym {args.command}")
    statistics = [None if str(path) == "-" else path for path in args.vec_normalize or [None] * len(args.models)]
    agents = [
        loading.load_agent(path, args.env, algo=args.algo, statistics=file, env_kwargs=args.env_kwargs)
        for path, file in zip(args.models, statistics, strict=True)
    ]
    names = (
        "gamma",
        "n_steps",
        "n_episodes",
        "n_envs",
        "n_jobs",
        "confidence_level",
        "truncation",
        "seed",
        "checkpoint",
        "continuing",
    )
    options: dict[str, Any] = {name: getattr(args, name) for name in names if getattr(args, name) is not None} | {
        "unseen_failure": not args.no_unseen_failure,
        "deterministic": not args.stochastic,
        "until": None if args.half_width is None else sn.until_half_width(args.half_width),
        "progress_bar": sys.stderr.isatty(),
    }
    if args.gamma is None and not args.continuing and not any(hasattr(agent.model, "gamma") for agent in agents):
        options["contrasts"] = {"episode_return": sn.EpisodeReturn()}  # ARS has no discount.
    envs = [agent.make_env for agent in agents]
    if any(agent.make_vec_env for agent in agents):
        question = make_question(agents[0].model, len(agents), **options)
        with agents[0].make_env() as env:
            may_choose = question.n_episodes is None and is_known(env)
            limit = None if question.continuing else time_limit_of(env)
            n_envs = choose_n_envs(question, limit) if may_choose else question.n_envs or 1
        envs = [
            functools.partial(agent.make_vec_env, n_envs) if agent.make_vec_env else agent.make_env for agent in agents
        ]
    if len(agents) == 1:
        return sn.evaluate_value(envs[0], agents[0].model, **options)
    return sn.compare_policies(tuple(envs), agents[0].model, agents[1].model, **options)


def _episodes(args: argparse.Namespace) -> sn.Result:
    contrasts = {key: sn.EpisodeMetric(key) for key in args.metric} | {key: sn.SuccessRate(key) for key in args.success}
    options = {name: getattr(args, name) for name in ("baseline", "paired", "last", "band", "confidence_level")}
    return sn.evaluate_episodes(args.data, contrasts=contrasts or None, **options)


def _plot(args: argparse.Namespace) -> str:
    history = any_history(args.history)
    checks.require("matplotlib", "plot", "sntd-gym plot").use("Agg")
    sn.plot_history(history, args.names).savefig(args.output, dpi=150)
    if args.csv:
        if args.csv.resolve() in (args.history.resolve(), file_of(args.history, None).resolve()):
            raise ValueError(f"--csv {args.csv} is the history itself. Choose another file.")
        sn.export_csv(history, args.csv)
    if args.json:
        return json.dumps({"output": str(args.output), "history": [result.to_dict() for result in history]})
    return f"Wrote {args.output} from {len(history)} evaluations."


def _seeds(args: argparse.Namespace) -> SeedSummary:
    level = checks.level(args.confidence_level)
    score_range = checked_range(args.score_range)
    given = {"runs": args.runs, "baseline": args.baseline} if args.baseline else {"runs": args.runs}
    with gathered():
        groups = seeds.read_seeds(given, metric_name(args.metric), args.columns, args.at)
        summary = seeds.summary_of_seeds(
            list(map(last_scores, groups)), level, last_timestep(groups), score_range, args.paired
        )
        if args.output:
            checks.require("matplotlib", "plot", "sntd-gym seeds --output").use("Agg")
            curve, *baseline = (seeds.curve_of(group, level, score_range) for group in groups)
            plot_curves(curve, next(iter(baseline), None), args.names).savefig(args.output, dpi=150)
    return summary


def _report(args: argparse.Namespace) -> str:
    return write_report(**{name: value for name, value in vars(args).items() if name != "command"})


def _say(kind: str, message: object) -> None:
    print(f"sntd-gym: {kind}: {table.printable(' '.join(str(message).split()))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 with a result, whatever its status, 1 after an error, and 130 after Ctrl-C."""
    args = make_parser(sn.__version__).parse_args(_with_plain_range(sys.argv[1:] if argv is None else argv))
    result: Any = None
    # Whatever an env prints must not end up in the JSON.
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(sys.stderr), told() as readings:
        warnings.simplefilter("always", sn.EvaluationWarning)
        try:
            if args.command in ("plot", "report"):
                output = {"plot": _plot, "report": _report}[args.command](args)
            else:
                result = {"seeds": _seeds, "episodes": _episodes}.get(args.command, _run)(args)
                output = json.dumps(result.to_dict()) if args.json else str(result)
        except KeyboardInterrupt:
            _say("error", "interrupted before there was a result.")
            return 130
        except Exception as error:  # Models and envs are the user's code, and may raise anything.
            _say("error", error if isinstance(error, ValueError | TypeError | OSError | ImportError) else repr(error))
            return 1
    if readings:
        _say("read", "; ".join(list(readings)[:_MOST_READINGS]) + "; and more" * (len(readings) > _MOST_READINGS) + ".")
    in_table = "" if result is None or args.json else "\n".join(table.reasons(result.intervals))
    for message in dict.fromkeys(str(warning.message) for warning in caught if str(warning.message) != in_table):
        _say("warning", message)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # A console may lack the letters of a user's names.
    print(output.encode(encoding, "backslashreplace").decode(encoding))
    return 130 if getattr(result, "interrupted", False) else 0


if __name__ == "__main__":
    sys.exit(main())
