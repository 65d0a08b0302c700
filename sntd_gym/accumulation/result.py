"""What an evaluation returns, and its plain-data form."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sntd_gym.intervals import table
from sntd_gym.intervals.interval import NO_DENOMINATOR, ConfidenceSet, cause_of
from sntd_gym.intervals.plain_data import set_from_dict, set_to_dict


@dataclass(frozen=True)
class RunDesign:
    """What a run used. A comparison records its first policy's design.

    Attributes:
        gamma: The discount.
        terminal: The option of that name.
        truncation: The option of that name.
        n_envs: The number of envs.
        features: The name of the feature map's class.
        n_features: Its length.
        stepsize: The paper's alpha. Unless you passed a `Design`, it multiplies preconditioned features. It is 0
            without TD.
        nodes: The multiples of the stepsize that were extrapolated from.
        burn_in: Each env's steps that a `Design` left out.
        pilot_steps: The first steps, from which the estimators were chosen. They count in the estimates too.
        restart_every: If not 0, a task that never ends was reset after this many steps.
        band_from: The share of the budget from which the intervals hold all at once, or None without a band.
        seed: The one that repeats the run. For the wrapper and a watched single env it is that of the first episode.
            It is None where we saw none.
        methods: For each contrast, how it was estimated, in words.
        units: For each contrast, whether its series had a term for each "step" or for each "episode".
        tail_steps: The steps that were taken past time limits, which count in `n_steps`.
        extra_resets: The resets that were made for a control variate, or for the contrast of an RR-TD start value.
        policy: A hash of the policy, where it is a table or an SB3 model.
        env: Its Gymnasium id, where it has one.
        task: Its class, time limit and reset options, the wrappers that change what the policy sees, does or earns, and
            its arguments if it is one of Gymnasium's own.

    Examples:
        >>> import sntd_gym as sn
        >>> result = sn.evaluate_episodes([212, 187, 240, 199, 225, 203])
        >>> result.design.methods
        {'episode_return': 'undiscounted return, by episode'}
    """

    gamma: float
    terminal: str
    truncation: str
    n_envs: int
    features: str
    n_features: int
    stepsize: float
    nodes: tuple[float, ...]
    burn_in: int
    pilot_steps: int
    restart_every: int
    band_from: float | None
    seed: int | None
    methods: dict[str, str]
    units: dict[str, str]
    tail_steps: int = 0
    extra_resets: int = 0
    policy: str | None = None
    env: str | None = None
    task: dict[str, str] | None = None
    _notes: dict[str, str] | None = None  # What is printed under the table for some rows.
    _states: dict[str, dict[str, list[float]]] | None = None  # The places of the rows of `state_values`, by label.
    _continuing: bool | None = None  # The option of that name.
    _lacks_episodes: bool = False  # Whether the default rows of episodes were left out on our own judgement.


@dataclass(frozen=True, eq=False)
class Episodes:
    """The whole episodes of a run, in the order of their start. A comparison holds the differences of its pairs.

    The arrays hold the first 10,000 episodes. They are empty if the data do not tell, or if we cut episodes short.
    Under a control variate, the estimate of "episode_return" is not the mean of `returns`, and has less noise.

    Attributes:
        count: The number of episodes that count.
        returns: Undiscounted. They are the `Monitor`'s where the env has one.
        lengths: In steps, likewise.
        successes: Whether each episode succeeded, or None if the env does not say.

    Examples:
        >>> import sntd_gym as sn
        >>> result = sn.evaluate_episodes([212, 187, 240, 199, 225, 203])
        >>> result.episodes.count, float(result.episodes.returns.max())
        (6, 240.0)
    """

    count: int
    returns: np.ndarray
    lengths: np.ndarray
    successes: np.ndarray | None = None
    # For each contrast that is a mean over episodes: their plain outcomes, and the weight of the value that lies beyond
    # each. They are not stored.
    _outcomes: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "returns", np.array(self.returns, float))
        object.__setattr__(self, "lengths", np.array(self.lengths, np.int64))
        object.__setattr__(self, "successes", None if self.successes is None else np.array(self.successes, bool))

    def to_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("count", "returns", "lengths", "successes")}
        return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in fields.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Episodes) and self.to_dict() == other.to_dict()


@dataclass(frozen=True, repr=False)
class Result(table.IntervalTable):
    """Maps each contrast's name to its `Interval` or `Region`.

    Attributes:
        intervals: That mapping, as a dict.
        n_steps: The transitions taken.
        design: What the run used.
        path: The result as it stood at up to about 100 points of the run, the end included.
        stopped_early: Whether `until` ended the run.
        interrupted: Whether Ctrl-C did.
        timesteps: The age of the model, where a callback made the result.
        episodes: Each episode's outcome. It is None at earlier points of `path`, and in files of format 1.

    Examples:
        >>> import sntd_gym as sn
        >>> result = sn.evaluate_episodes([212, 187, 240, 199, 225, 203])
        >>> list(result), result["episode_return"].estimate
        (['episode_return'], 211.0)
    """

    intervals: dict[str, ConfidenceSet]
    n_steps: int
    design: RunDesign
    path: list["Result"] = dataclasses.field(default_factory=list)
    stopped_early: bool = False
    interrupted: bool = False
    timesteps: int | None = None
    episodes: Episodes | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and self.to_dict() == other.to_dict()

    def _remarks(self) -> list[str]:
        notes = {name: note for name, note in (self.design._notes or {}).items() if name in self}
        remarks = [*guess_at_the_task(self.design), *table.notes_by_row(notes)]
        if widened := table.widened_rows(self.intervals):
            remarks.append(table.allowance_note(widened, "a rare episode", "episodes"))
            if any(self.design.methods.get(name, "").startswith("undiscounted return") for name in widened):
                remarks[-1] += " So may EpisodeReturn(failure=), the return of a failed episode."
        return remarks

    def _caption(self) -> str:
        count = self.episodes.count if self.episodes else 0
        parts = {
            f"{self.n_steps:,} steps": self.n_steps or not count,
            f"{count:,} episodes": count,
            f"gamma {self.design.gamma:g}": self.design.gamma < 1,
            "valid whenever you stop": self.design.band_from is not None,
            "stopped early": self.stopped_early,
            "interrupted": self.interrupted,
        }
        return ", ".join(part for part, applies in parts.items() if applies)

    def to_dict(self) -> dict[str, Any]:
        """The result without its path.

        Returns:
            Data that JSON can hold, in which NaN is None.
        """
        return {
            "intervals": {name: set_to_dict(found) for name, found in self.intervals.items()},
            "n_steps": self.n_steps,
            "design": _design_to_dict(self.design),
            "stopped_early": self.stopped_early,
            "interrupted": self.interrupted,
            "timesteps": self.timesteps,
            "episodes": self.episodes and self.episodes.to_dict(),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Result":
        """The inverse of `to_dict`.

        Args:
            data: What `to_dict` returned, in this release or an earlier one.

        Returns:
            The result, without a path.
        """
        intervals = {name: set_from_dict(found) for name, found in data["intervals"].items()}
        design = _design_from_dict(data["design"])
        episodes = Episodes(**data["episodes"]) if data.get("episodes") else None
        ending = data["stopped_early"], data["interrupted"], data["timesteps"]
        return cls(intervals, data["n_steps"], design, [], *ending, episodes)


def rows_of_states(design: RunDesign) -> set[str]:
    """The names of the rows that `state_values` made."""
    return {name for places in (design._states or {}).values() for name in places}


def guess_at_the_task(design: RunDesign) -> list[str]:
    """One line, if we have taken the task never to end, and acted on that."""
    actions = []
    if design._lacks_episodes:
        actions.append("episode_return is left out")
    if design.restart_every:
        actions.append(f"the env was later reset every {design.restart_every:,} steps, to sample its start")
    if not actions:
        return []
    return [
        f"No episode ended at first, so {', and '.join(actions)}. If the task never ends, continuing=True spends "
        "all steps on one unbroken run. If episodes do end, continuing=False plays them out."
    ]


def warn_about(result: Result, unasked: Collection[str] = ()) -> Result:
    """Warn of each problem. If there is nothing but ratios whose denominator was always 0, that is an error."""
    if result and all(cause_of(found) == NO_DENOMINATOR for found in result.values()):
        raise ValueError("\n".join(table.reasons(result.intervals)))
    table.warn_of_problems(result.intervals, unasked)
    return result


# The fields that files of earlier releases lack, by their keys. They are stored only where they are not their default.
_LATER_FIELDS = {
    field.name.lstrip("_"): field for field in dataclasses.fields(RunDesign) if field.name.startswith(("_", "task"))
}


def _design_to_dict(design: RunDesign) -> dict[str, Any]:
    data = {name.lstrip("_"): value for name, value in dataclasses.asdict(design).items()}
    for key, field in _LATER_FIELDS.items():
        if data[key] == field.default:
            del data[key]
    return data | {"nodes": list(design.nodes)}


def _design_from_dict(data: Mapping[str, Any]) -> RunDesign:
    fields = {_LATER_FIELDS[key].name if key in _LATER_FIELDS else key: value for key, value in data.items()}
    if "units" not in fields:  # Format 1 kept them only as the last word of each method.
        fields["units"] = {name: method.split()[-1] for name, method in data["methods"].items()}
    fields["nodes"] = tuple(data["nodes"])
    return RunDesign(**fields)
