"""The checks of the steps and the episodes, which every contrast must pass. An estimator's own checks are its methods.

The lists at the end give their order, and the first problem found is the status.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sntd_gym.accumulation.policy_data import PolicyData
from sntd_gym.data.columns import ALL_COLUMNS, LENGTH, STEPS
from sntd_gym.estimators.base import MARGIN, Estimator, Precision, about
from sntd_gym.estimators.contrasts import Contrast, CriticBias
from sntd_gym.estimators.dependence import Dependence
from sntd_gym.estimators.estimation import Estimation
from sntd_gym.intervals import interval
from sntd_gym.intervals.evidence import Evidence, Normalized
from sntd_gym.intervals.interval import NO_VARIATION, OK, ConfidenceSet, Problem, flagged, widest_margin
from sntd_gym.intervals.tally import MOST_SKEW, Tally, fewest_episodes
from sntd_gym.td.normalizer import Bridges

_NEGLIGIBLE = 1e-3  # Where there is no width, a bias matters from this share of the rewards and values on.

# An episode of this many times the longest finished one, and these steps more, is of another kind.
_STUCK_FACTOR = 4
_STUCK_STEPS = 10
_HARMLESS_BIAS = 0.5  # A bias of this many standard errors costs 3 points of coverage.

_FEWEST_STEPS = 50  # For each row of a contrast. With fewer, the normalizer's limit law is a poor guide.
_FEWEST_STRETCHES = 4  # An env that forgets its past fewer times than this is one slow drift.
_FALSE_ALARM = 5e-4  # For each of the two tests across envs, at each look.
_FEWEST_ENVS_TO_COMPARE = 3
_FREEDOM_AN_ENV = 2.5  # A normalizer varies about as a chi-square with these degrees of freedom.
_RARE_OUTCOMES_WANTED = 15  # A remedy aims at so many, which is well above the four at which the status begins.


@dataclass
class Reading:
    """One contrast at one look, with one policy's part in it.

    Attributes:
        found: What the series gives, before any check.
        steps: Those taken so far, by all policies.
        error: The largest of the allowance's measured errors.
        deterministic: Whether the raw episodes of all policies show no randomness.
    """

    name: str
    data: PolicyData
    dependence: Dependence
    tally: Tally
    found: ConfidenceSet
    steps: int
    error: float
    deterministic: bool

    @property
    def estimation(self) -> Estimation:
        return self.data.estimation

    @property
    def contrast(self) -> Contrast:
        return self.data.question.contrasts[self.name]

    @property
    def estimator(self) -> Estimator:
        return self.data.estimation.estimators[self.name]

    @property
    def precision(self) -> Precision:
        half_width = widest_margin(self.found)
        material = half_width or _NEGLIGIBLE * self.data.state.scale
        return Precision(half_width, material, self.error, self.deterministic)


Check = Callable[[Reading], Problem | None]


def spoiled_steps(reading: Reading) -> Problem | None:
    problem = reading.data.spent.problem
    return Problem(*problem) if problem else None


def conflicting_steps(reading: Reading) -> Problem | None:
    conflicts = reading.data.spent.conflicts
    reason = conflicts.get(ALL_COLUMNS) or conflicts.get(reading.contrast.outcome)
    return Problem(interval.MISREAD, reason) if reason else None


def bad_observations(reading: Reading) -> Problem | None:
    spent = reading.data.spent
    if not (spent.bad_observations and reading.contrast.needs_values):
        return None
    return Problem(
        interval.MISREAD,
        f"Others stood in for {spent.bad_observations:,} of the observations. {spent.first_bad_observation} Mend the "
        "env or the features, and start again.",
    )


def ended_envs_stay_ended(reading: Reading) -> Problem | None:
    if not reading.dependence.stays_ended:
        return None
    return Problem(
        interval.MISREAD,
        "Once an env had ended an episode, its next steps each ended another, so it was not reset. Reset it, or leave "
        "those steps out: with valid=False in Evaluator.add, or by declaring that a vector env does not reset itself "
        '(metadata["autoreset_mode"] = AutoresetMode.DISABLED).',
    )


def counted_reset_steps(reading: Reading) -> Problem | None:
    """Such a step leaves the return as it is, but lengthens the episode and puts off all its rewards."""
    were_counted = reading.data.source.has_users_resets and reading.estimation.log.has_reset_steps
    if not (were_counted and reading.contrast.counts_steps):
        return None
    return Problem(
        interval.MISREAD,
        "The step after an episode's end never paid, though each env's very first step did. So it was only a reset, "
        "as Gymnasium's vector envs make by default. Leave those steps out: with valid=False in Evaluator.add, or by "
        'declaring that a vector env makes them (metadata["autoreset_mode"] = AutoresetMode.NEXT_STEP).',
    )


def final_observation_lost(reading: Reading) -> Problem | None:
    boundary = reading.data.question.boundary
    was_cut = reading.estimation.log.truncated > 0
    bootstraps = (was_cut and boundary.truncation == "bootstrap") or boundary.terminal == "keep"
    if not (reading.contrast.needs_values and reading.data.spent.lost_final_observation and bootstraps):
        return None
    return Problem(
        interval.FINAL_OBSERVATION_LOST,
        "There is no final observation, or always the next episode's first one in its place, so the value past a "
        "time limit may be wrong. Make the env report it in a new array (in Isaac Lab, set compute_final_obs), or "
        "evaluate one env at a time. For a log, give an Evaluator each step's next_observations.",
    )


def stuck_episode(reading: Reading) -> Problem | None:
    log = reading.estimation.log
    if reading.estimator.unit != "episode" or not log.count:
        return None
    oldest = log.oldest_unfinished
    if not log.clock.gave_up and oldest <= _STUCK_FACTOR * log.highest(STEPS) + _STUCK_STEPS:
        return None
    return Problem(
        interval.STUCK_EPISODE,
        f"An episode was still running after {oldest:,} steps, far longer than any that ended, so those "
        "that ended are not typical. Add a TimeLimit, or run more steps.",
    )


def dropped_episodes(reading: Reading) -> Problem | None:
    """A loop that breaks at success drops all its successes. So each dropped episode may have had any outcome."""
    question = reading.data.question
    scores = reading.estimation.scores
    dropped = scores.clock.dropped
    if question.early_reset is not None or scores.clock.interruptions <= 1 or reading.estimator.unit != "episode":
        return None

    known = reading.contrast.known_range
    outcomes = reading.estimation.raw.get(reading.name)
    if outcomes is not None and outcomes.count:
        spread = max(abs(outcomes.mean[0]), outcomes.high[0] - outcomes.low[0]) or math.inf
        reach = spread if known is None else known.high - known.low
        if reach * dropped / (dropped + scores.count) <= reading.precision.material / 2:
            return None
    return Problem(
        interval.INTERRUPTED,
        f"reset() came in the middle of an episode {scores.clock.interruptions:,} times, and only the {scores.count:,} "
        "episodes that ended are counted. If your loop ends episodes, as by a break at success, pass "
        'early_reset="ends" to watch. If they are not meant to count, pass early_reset="drops".',
    )


def interrupted_episodes(reading: Reading) -> Problem | None:
    """A reset is likelier to fall into a long episode, so the episodes that are left may be too short.

    Each episode that was dropped is given the mean length of those that outlasted its age.
    """
    scores = reading.estimation.scores
    lengths = np.sort(scores.table[LENGTH])
    ages = scores.clock.interrupted_ages
    if reading.estimator.unit != "episode" or not (len(ages) and len(lengths)):
        return None
    first_longer = np.searchsorted(lengths, ages, side="right")
    totals = np.append(np.cumsum(lengths[::-1])[::-1], 0)[first_longer]
    longer = len(lengths) - first_longer
    expected = np.where(longer > 0, totals / np.maximum(longer, 1), ages + 1)
    dropped = scores.clock.interruptions
    count = scores.count
    bias = (expected.mean() - lengths.mean()) * dropped / (dropped + count)
    if not bias > _HARMLESS_BIAS * lengths.std() / count**0.5:
        return None
    return Problem(
        interval.INTERRUPTED,
        f"reset() came in the middle of an episode {dropped:,} times, and the {count:,} episodes that were left to end "
        "are shorter than is typical. Let each episode end, put your limit on its steps into a TimeLimit, or give "
        'watch early_reset="ends".',
    )


def drifting_returns(reading: Reading) -> Problem | None:
    if not reading.dependence.drifting:
        return None
    return Problem(
        interval.DRIFTING,
        "The returns or successes change with time, as while a policy learns, so their mean is no one policy's. "
        "Evaluate a fixed policy from a fresh start.",
    )


def dependent_episodes(reading: Reading) -> Problem | None:
    if reading.estimator.unit != "episode" or not reading.dependence.correlated:
        return None
    return Problem(
        interval.DEPENDENT_EPISODES,
        "Each episode's return resembles the one before it, so something outlives reset(). Reset all of "
        "the env's state, or evaluate it as one task that never ends.",
    )


def identical_envs(reading: Reading) -> Problem | None:
    dependence = reading.dependence
    if (
        not dependence.identical_envs
        or dependence.repeats > 1
        or reading.estimator.is_deterministic(reading.data.state)
    ):
        return None
    if reading.found.status in (interval.NO_VARIATION, interval.DIVERGED):
        return None
    return Problem(
        interval.IDENTICAL_ENVS,
        "All envs took the same trajectory, so they are not independent evidence. If the env is random, make it "
        "draw from self.np_random, or pass n_envs=1.",
    )


def no_variation(reading: Reading) -> Problem | None:
    is_bounded = reading.tally.histogram is not None
    return interval.no_variation() if reading.deterministic and reading.tally.count and not is_bounded else None


def _fewest_terms(tally: Tally, q: int) -> int:
    if tally.histogram is not None:
        return 1
    return (fewest_episodes(q) if tally.by_episode else _FEWEST_STEPS) * q


def too_few_terms(reading: Reading) -> Problem | None:
    tally = reading.tally
    evidence = reading.found._evidence
    count = evidence.count if isinstance(evidence, Evidence) else tally.count
    needed = _fewest_terms(tally, reading.estimator.q)
    unmeasured = reading.found.status in (interval.FEW_EPISODES, interval.TOO_FEW_STEPS)
    if not (unmeasured or (reading.found.status == interval.OK and count < needed)):
        return None
    if tally.by_episode:
        return _too_few_episodes(reading, count, needed)
    return Problem(interval.TOO_FEW_STEPS, f"Only {count} steps count. Run {about(reading.steps + 10 * needed)}.")


def _too_few_episodes(reading: Reading, count: int, needed: int) -> Problem:
    if reading.dependence.replays > 1:
        return Problem(
            interval.REPLAYS,
            f"The {reading.tally.count:,} episodes replay only about {count} different ones, of the {needed} needed. "
            "Draw a new start at each reset, and pass a seed to the first reset alone.",
        )
    clock = reading.estimation.scores.clock
    if clock.rounds is not None and not count and (finished := np.count_nonzero(clock.finished)):
        return Problem(
            interval.UNFINISHED_ENVS,
            f"Only {finished:,} of the {len(clock.ages):,} envs have finished an episode, and counting those alone "
            "would favour short episodes. Take steps until all have.",
        )

    if _may_never_end(reading.data):
        return _no_end(reading)

    where = " in rounds of one from each env" if clock.rounds is not None and len(clock.ages) > 1 else ""
    reason = f"Only {count} of the {needed} episodes needed have ended{where}."
    if reading.dependence.repeats > 1:
        reason += " Those of envs that move together count as one."
    remedy = "Play more."
    if reading.data.source.is_our_loop:
        remedy = f"Run {about(MARGIN * reading.steps * needed / max(count, 1))}{'' if count else ' or more'}."
    return Problem(interval.FEW_EPISODES, f"{reason} {remedy}")


def _may_never_end(data: PolicyData) -> bool:
    log = data.estimation.log
    has_ends = log.count or log.ended or log.clock.interruptions or data.source.time_limit
    return log.steps > 0 and not (has_ends or data.question.do_episodes_end)


def _no_end(reading: Reading) -> Problem:
    """A time limit would make episodes too, but of another task than the one that was asked about."""
    contrast = reading.contrast
    if reading.data.question.default_contrasts:
        instead = "read average_reward"
    elif isinstance(contrast, CriticBias):
        instead = 'ask for CriticBias(at="visited")'
    elif contrast.needs_values:
        instead = "pass continuing=True, or ask for the StateValue of its start"
    else:
        instead = f"ask for LongRunAverage({'' if contrast.column is None else repr(contrast.column.key)})"
    steps = reading.estimation.log.steps
    reason = f"No episode has ended in {steps:,} steps. If the task never ends, {instead}. Otherwise take more steps."
    return Problem(interval.NO_END, reason)


def unforgotten_start(reading: Reading) -> Problem | None:
    warm_up = interval.short_warm_up(reading.found)
    if warm_up is None:
        return None
    remedy = f"Take {about(MARGIN * warm_up.shortfall * reading.steps)} or more"
    if (runs := warm_up.n_envs * warm_up.starts) > 1:
        remedy += f", or spend the steps on one unbroken run in one env, and not on {runs:,}"
    return Problem(
        interval.DRIFTING,
        f"The env is slow to forget its past, so the run may still lean toward the state in which it began. {remedy}.",
    )


def drifting(reading: Reading) -> Problem | None:
    evidence = reading.found._evidence
    if reading.found.status != interval.OK or not isinstance(evidence, Normalized) or reading.tally.by_episode:
        return None
    memory = reading.estimator.long_run_memory
    if not (_drifts(reading.tally, np.diag(evidence.matrix)) or (memory and _do_envs_disagree(memory.bridges))):
        return None
    return Problem(
        interval.DRIFTING,
        "The estimate has not settled, or the envs disagree. With a Design, use a larger stepsize or burn_in. "
        f"Otherwise the env is slow to forget its past: run {about(10 * reading.steps)}, with fewer n_envs.",
    )


def _drifts(tally: Tally, normalizer: np.ndarray) -> bool:
    bridges = tally.bridges
    assert bridges is not None
    steps_an_env = bridges.count / len(bridges.counts)
    if (steps_an_env * tally.moments.variance < _FEWEST_STRETCHES * 6 * normalizer).any():
        return True
    return _have_common_trend(bridges) or _do_envs_disagree(bridges)


def _have_common_trend(bridges: Bridges) -> bool:
    """The trends of settled, independent envs differ."""
    n_envs, q = bridges.means.shape
    if n_envs < _FEWEST_ENVS_TO_COMPARE:
        return False
    limit = -special.stdtrit(n_envs - 1, _FALSE_ALARM / q / 2) / math.sqrt(n_envs)
    return bool((np.abs(bridges.moments.mean(axis=0)) > limit * bridges.moments.std(axis=0, ddof=1)).any())


def _do_envs_disagree(bridges: Bridges) -> bool:
    """Whether their means lie further apart than their own normalizers allow."""
    n_envs, q = bridges.means.shape
    if n_envs < _FEWEST_ENVS_TO_COMPARE:
        return False
    long_run_variance = 6 * np.diag(bridges.evidence(unbiased=True).matrix)
    centred = bridges.means - np.average(bridges.means, axis=0, weights=bridges.counts)
    spread = bridges.counts @ centred**2 / (n_envs - 1) / long_run_variance
    return bool((special.fdtrc(n_envs - 1, _FREEDOM_AN_ENV * n_envs, spread) < _FALSE_ALARM / q).any())


def rare_events(reading: Reading) -> Problem | None:
    """Whether a few terms make the variation of steps or of a region. A mean over episodes allows for that."""
    if reading.found.status != interval.OK or (reading.tally.by_episode and reading.estimator.q == 1):
        return None
    if (skew := reading.tally.squared_skew) <= MOST_SKEW:
        return None
    return Problem(
        interval.RARE_EVENTS,
        f"About {max(1, round(1 / skew))} unusual outcomes make nearly all the variation, too few to tell "
        f"how often they occur. Run {about(reading.steps * skew * _RARE_OUTCOMES_WANTED)}.",
    )


def estimator_has_no_value(reading: Reading) -> Problem | None:
    return reading.estimator.no_value(reading.data.state)


def estimators_obstacle(reading: Reading) -> Problem | None:
    return reading.estimator.obstacle(reading.data.state)


def estimators_bias(reading: Reading) -> Problem | None:
    return reading.estimator.bias(reading.data.state, reading.precision)


# The series does not estimate the contrast. These outrank anything that it shows.
OBSTACLES: list[Check] = [
    estimator_has_no_value,
    spoiled_steps,
    conflicting_steps,
    bad_observations,
    ended_envs_stay_ended,
    counted_reset_steps,
    final_observation_lost,
    estimators_obstacle,
    stuck_episode,
    dropped_episodes,
    interrupted_episodes,
    drifting_returns,
    dependent_episodes,
]
# The series gives no error bar that can be trusted.
WEAKNESSES: list[Check] = [
    no_variation,
    identical_envs,
    too_few_terms,
    unforgotten_start,
    drifting,
    rare_events,
]


def first_problem(checks: Sequence[Check], readings: Sequence[Reading]) -> Problem | None:
    """What the first check that fails finds. If it fails for both policies, that is the graver of the two."""
    for check in checks:
        if problem := interval.gravest(map(check, readings)):
            return problem
    return None


def judge(readings: Sequence[Reading]) -> tuple[ConfidenceSet, bool]:
    """The set with its status, from one reading a policy, and whether its series means anything."""
    found = readings[0].found
    if obstacle := first_problem(OBSTACLES, readings):
        return flagged(found, obstacle), False
    found = flagged(found, first_problem(WEAKNESSES, readings))
    if found.status in (OK, NO_VARIATION):
        checked = [replace(reading, found=found) for reading in readings]
        found = flagged(found, first_problem([estimators_bias], checked))
    return found, True
