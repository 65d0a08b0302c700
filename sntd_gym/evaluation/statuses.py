"""One check for each status. The three lists at the end give their order, and the first problem found is the status."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from sntd_gym.data.columns import ALL_COLUMNS, DISCOUNTED, LENGTH, RETURN, STEPS
from sntd_gym.estimators.base import Estimator, Unavailable
from sntd_gym.estimators.corrected import CorrectedTD, FixedTD, TDEstimator
from sntd_gym.estimators.dependence import Dependence
from sntd_gym.estimators.episode_mean import EpisodeMean
from sntd_gym.estimators.estimation import Estimation
from sntd_gym.estimators.learners import PaperLearner
from sntd_gym.estimators.paper import PaperStart, PaperTD
from sntd_gym.estimators.pilot import FEWEST_VISITS, PILOT_CAP
from sntd_gym.estimators.returns import ExtrapolatedReturn
from sntd_gym.estimators.td_start import TDStart
from sntd_gym.evaluation.policy_data import PolicyData
from sntd_gym.intervals import interval
from sntd_gym.intervals.evidence import Evidence, Normalized
from sntd_gym.intervals.interval import NO_VARIATION, OK, ConfidenceSet, Problem, flagged, widest_margin
from sntd_gym.intervals.tally import FEWEST_EPISODES, MOST_SKEW, Tally, fewest_episodes

FEW_EPISODES = "Only"  # So begins the reason where nothing is wrong but their number, which pooling may cure.
MARGIN = 1.5  # On the steps that a remedy asks for.
_NEGLIGIBLE = 1e-3  # Of the rewards' and values' size: stands in for the width where there is none.

# An episode of this many times the longest finished one, and these steps more, is of another kind.
_STUCK_FACTOR = 4
_STUCK_STEPS = 10
_HARMLESS_BIAS = 0.5  # Standard errors. It costs 3 points of coverage.

_FEWEST_STEPS = 50  # A row. With fewer, the normalizer's limit law is a poor guide.
_FEWEST_STRETCHES = 4  # An env that forgets its past fewer times than this is one slow drift.
_FALSE_ALARM = 5e-4  # For each of the two tests across envs, at each look.
_FREEDOM_AN_ENV = 2.5  # A normalizer varies about as a chi-square with these degrees of freedom.
_RARE_OUTCOMES_WANTED = 15  # For a remedy: well above the four at which the status begins.

_UNTOUCHED_SHARE = 0.01  # Of a row's weight: what may lie on features that no step had.
_RETURN_SIGMAS = 3.5  # A false alarm in 1 of 2,000 looks.
_SMALLEST_GAP = 0.01  # Of the value, where there is no width to compare with.
_NO_STEP = (
    "No step in the first part of the run tells this value. Choose states that the policy visits (a terminal "
    "state is worth 0), or run more steps."
)

_SIGMAS = 2
_WEIGHT_THAT_MATTERS = 0.05  # Of the mean return, however small the rewards before the limit were.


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
    def estimator(self) -> Estimator:
        return self.data.estimation.estimators[self.name]

    @property
    def half_width(self) -> float:
        return widest_margin(self.found)

    @property
    def material(self) -> float:
        """The size of a bias that would matter."""
        return self.half_width or _NEGLIGIBLE * self.data.state.scale


Check = Callable[[Reading], Problem | None]


def about(steps: float) -> str:
    """A step count for a remedy, rounded up to two digits."""
    unit = 10 ** max(0, int(math.log10(max(steps, 1))) - 1)
    return f"about {math.ceil(steps / unit) * unit:,} steps"


def no_value(reading: Reading) -> Problem | None:
    estimator = reading.estimator
    scores = reading.estimation.scores
    if isinstance(estimator, Unavailable):
        return Problem(estimator.status, estimator.reason)
    if isinstance(estimator, TDStart) and estimator.failure:
        return Problem(interval.NO_VALUE, estimator.failure)
    unreported = {column.name: column.key for column in scores.columns if column.name not in scores.reported}
    if not (isinstance(estimator, EpisodeMean) and estimator.outcome in unreported and scores.count):
        return None
    reason = f'No episode had info["{unreported[estimator.outcome]}"]. Have the env report it, or correct the key.'
    return Problem(interval.NO_VALUE, reason)


def spoiled_steps(reading: Reading) -> Problem | None:
    problem = reading.data.spent.problem
    return Problem(*problem) if problem else None


def conflicting_steps(reading: Reading) -> Problem | None:
    conflicts = reading.data.spent.conflicts
    column = reading.data.question.contrasts[reading.name].outcome
    reason = conflicts.get(ALL_COLUMNS) or conflicts.get(column)
    return Problem(interval.MISREAD, reason) if reason else None


def unreliable_monitor(reading: Reading) -> Problem | None:
    """Our own sums can stand in for its short reports only if both are of the same rewards."""
    scores = reading.estimation.scores
    is_scored = isinstance(reading.estimator, EpisodeMean) and reading.estimator.outcome == RETURN
    if not (is_scored and scores.was_report_short and scores.do_reports_differ):
        return None
    return Problem(
        interval.MISREAD,
        "The env's monitor reported some episodes as shorter than they were, and a wrapper outside it changes the "
        "rewards. Put RecordEpisodeStatistics around each single env, or evaluate without that wrapper.",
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
    contrast = reading.data.question.contrasts[reading.name]
    counts_steps = contrast.needs_values or contrast.outcome == LENGTH
    if not (counts_steps and reading.data.source.has_users_resets and reading.estimation.log.has_reset_steps):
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
    if not (reading.data.spent.lost_final_observation and bootstraps) or isinstance(reading.estimator, EpisodeMean):
        return None
    return Problem(
        interval.FINAL_OBSERVATION_LOST,
        "The vector env reports no final observation, or always the next episode's first one, so the value past a "
        "time limit may be wrong. Make the env report it in a new array (in Isaac Lab, set compute_final_obs), or "
        "evaluate one env at a time.",
    )


def start_never_recurs(reading: Reading) -> Problem | None:
    if not (isinstance(reading.estimator, ExtrapolatedReturn) and reading.estimator.endless):
        return None
    if reading.estimation.log.ended or not reading.data.source.is_our_loop:
        return None
    return Problem(
        interval.TOO_FEW_EPISODES,
        "No episode ended in the first part of the run, and resetting the env would distort the other values that you "
        "asked for. Evaluate StartValue by itself, or add a TimeLimit.",
    )


def stuck_episode(reading: Reading) -> Problem | None:
    log = reading.estimation.log
    if reading.estimator.unit != "episode" or not log.count:
        return None
    oldest = log.oldest_unfinished
    if not log.clock.gave_up and oldest <= _STUCK_FACTOR * log.highest(STEPS) + _STUCK_STEPS:
        return None
    return Problem(
        interval.TOO_FEW_EPISODES,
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

    known = question.contrasts[reading.name].known_range
    outcomes = reading.estimation.raw.get(reading.name)
    if outcomes is not None and outcomes.count:
        spread = max(abs(outcomes.mean[0]), outcomes.high[0] - outcomes.low[0]) or math.inf
        reach = spread if known is None else known.high - known.low
        if reach * dropped / (dropped + scores.count) <= reading.material / 2:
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
    unmeasured = reading.found.status in (interval.TOO_FEW_EPISODES, interval.TOO_FEW_STEPS)
    if not (unmeasured or (reading.found.status == interval.OK and count < needed)):
        return None
    if not tally.by_episode:
        return Problem(interval.TOO_FEW_STEPS, f"Only {count} steps count. Run {about(reading.steps + 10 * needed)}.")
    if reading.dependence.replays > 1:
        reason = (
            f"The {tally.count:,} episodes replay only about {count} different ones, of the {needed} needed. Draw a "
            "new start at each reset, and pass a seed to the first reset alone."
        )
        return Problem(interval.TOO_FEW_EPISODES, reason)
    clock = reading.estimation.scores.clock
    if clock.rounds is not None and not count and (finished := np.count_nonzero(clock.finished)):
        reason = (
            f"Only {finished:,} of the {len(clock.ages):,} envs have finished an episode, and counting those alone "
            "would favour short episodes. Take steps until all have."
        )
        return Problem(interval.TOO_FEW_EPISODES, reason)
    where = " in rounds of one from each env" if clock.rounds is not None and len(clock.ages) > 1 else ""
    reason = f"{FEW_EPISODES} {count} of the {needed} episodes needed have ended{where}."
    if reading.dependence.repeats > 1:
        reason += " Those of envs that move together count as one."
    if not reading.data.source.is_our_loop:
        remedy = "Play more."
        if reading.estimator.is_td and not (reading.estimation.log.ended or reading.data.source.time_limit):
            remedy += " If the task never ends, ask for the StateValue of its start."
        return Problem(interval.TOO_FEW_EPISODES, f"{reason} {remedy}")
    remedy = about(MARGIN * reading.steps * needed / max(count, 1))
    if not count:
        remedy += " or more, or add a TimeLimit"
    return Problem(interval.TOO_FEW_EPISODES, f"{reason} Run {remedy}.")


def drifting(reading: Reading) -> Problem | None:
    evidence = reading.found._evidence
    if reading.found.status != interval.OK or not isinstance(evidence, Normalized) or reading.tally.by_episode:
        return None
    if not _drifts(reading.tally, np.diag(evidence.matrix)):
        return None
    return Problem(
        interval.DRIFTING,
        "The estimate has not settled, or the envs disagree. With a Design, use a larger stepsize or burn_in. "
        f"Otherwise the env is slow to forget its past: run {about(10 * reading.steps)}, with fewer n_envs.",
    )


def _drifts(tally: Tally, normalizer: np.ndarray) -> bool:
    assert tally.bridges is not None
    bridges = tally.bridges
    n_envs = len(tally.bridges.counts)
    n = bridges.count / n_envs
    long_run_variance = 6 * normalizer
    if (n * tally.moments.variance < _FEWEST_STRETCHES * long_run_variance).any():
        return True
    if n_envs < 3:
        return False
    alarm = _FALSE_ALARM / len(normalizer)
    # Settled, independent envs have trends that differ and means that agree.
    limit = -special.stdtrit(n_envs - 1, alarm / 2) / math.sqrt(n_envs)
    common_trend = np.abs(bridges.moments.mean(axis=0)) > limit * bridges.moments.std(axis=0, ddof=1)
    centred = bridges.means - np.average(bridges.means, axis=0, weights=bridges.counts)
    spread = bridges.counts @ centred**2 / (n_envs - 1) / long_run_variance
    return bool(common_trend.any() or (special.fdtrc(n_envs - 1, _FREEDOM_AN_ENV * n_envs, spread) < alarm).any())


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


def never_visited(reading: Reading) -> Problem | None:
    estimator = reading.estimator
    learner = reading.estimation.learner
    if isinstance(estimator, FixedTD):
        support = estimator.support
        if support.visits == 0 or (support.of_states and not support.determined):
            return Problem(interval.NEVER_VISITED, _NO_STEP)
    if isinstance(estimator, PaperTD) and isinstance(learner, PaperLearner):
        sizes = np.abs(estimator.rows)
        if (sizes @ ~learner.touched > _UNTOUCHED_SHARE * sizes.sum(axis=1)).any():
            reason = "No step had the features of this value. Choose states that the policy visits, or run longer."
            return Problem(interval.NEVER_VISITED, reason)
    return None


def few_visits(reading: Reading) -> Problem | None:
    estimator = reading.estimator
    if not (isinstance(estimator, FixedTD) and estimator.support.determined):
        return None
    if not (visits := estimator.support.visits) or visits >= FEWEST_VISITS:
        return None
    remedy = f"Run {about(MARGIN * reading.data.horizon * FEWEST_VISITS / visits)}."
    if not reading.data.source.is_our_loop:
        remedy = f"Take more steps, up to about {PILOT_CAP:,}, or choose a state that the policy visits more."
    reason = f"The first part of the run was in this state {visits} times, and {FEWEST_VISITS} are needed. {remedy}"
    return Problem(interval.TOO_FEW_VISITS, reason)


def undetermined(reading: Reading) -> Problem | None:
    if not isinstance(estimator := reading.estimator, FixedTD):
        return None
    if not estimator.support.determined:
        return Problem(interval.RANK_FAILED, _NO_STEP)
    if not estimator.support.solved:
        reason = "The first steps do not determine TD's weights. Use fewer features, a lower gamma or more steps."
        return Problem(interval.RANK_FAILED, reason)
    return None


def diverged(reading: Reading) -> Problem | None:
    estimator = reading.estimator
    if not (isinstance(estimator, TDEstimator) and estimator.is_td):
        return None
    learner = estimator.learner_of(reading.data.state)
    return None if learner is None else learner.recursion.divergence


def _poor_features(gap: float) -> Problem:
    return Problem(
        interval.POOR_FEATURES,
        f"The returns of the same episodes differ from TD's value by at least {gap:.3g}. Use richer "
        "features, or read StartValue() without a Design, which does not depend on them.",
    )


def poor_features(reading: Reading) -> Problem | None:
    if not isinstance(reading.estimator, CorrectedTD):
        return None
    gap = max((probe.gap for probe in reading.estimator.probes), default=0.0)
    return _poor_features(gap) if gap > reading.material / 2 else None


def contradicted_by_returns(reading: Reading) -> Problem | None:
    estimator = reading.estimator
    if (
        not isinstance(estimator, TDStart)
        or reading.data.question.boundary.terminal == "keep"
        or estimator.gaps.count < 2
    ):
        return None
    gaps = estimator.gaps
    sigmas = -special.stdtrit(gaps.count - 1, special.ndtr(-_RETURN_SIGMAS))
    gap = abs(gaps.mean[0]) - sigmas * gaps.standard_error[0]
    return _poor_features(gap) if gap > reading.material / 2 else None


def contradicted_start(reading: Reading) -> Problem | None:
    """The paper's start value against the returns. With one-hot features only the stepsize can be at fault."""
    estimator = reading.estimator
    half_width = reading.half_width
    if not isinstance(estimator, PaperStart) or estimator.returns.count < FEWEST_EPISODES:
        return None
    value = estimator.series.mean[0]
    returns, bootstrapped = estimator.returns.mean
    # The returns' tails come from the same iterates, so they are no independent evidence.
    gap = abs(value - returns) - _RETURN_SIGMAS * estimator.returns.standard_error[0] - bootstrapped * abs(value)
    if not gap > (half_width or _SMALLEST_GAP * abs(returns)):
        return None
    if not estimator.tabular:
        return _poor_features(gap)
    return Problem(
        interval.DRIFTING,
        f"The returns of the same episodes differ from this value by at least {gap:.3g}. Use a longer burn_in "
        "or another stepsize, or leave design out.",
    )


def remembered_start(reading: Reading) -> Problem | None:
    estimator = reading.estimator
    learner = reading.estimation.learner
    if not (isinstance(estimator, PaperTD) and isinstance(learner, PaperLearner) and learner.start_error):
        return None
    rows = slice(estimator.first, estimator.first + estimator.q)
    return learner.start_error.problem(learner.recursion, rows, reading.material)


def unexplored(reading: Reading) -> Problem | None:
    if not isinstance(reading.estimator, CorrectedTD):
        return None
    if reading.estimator.unexplored <= reading.material and reading.error <= reading.material / 2:
        return None
    return Problem(
        interval.TOO_FEW_VISITS,
        "This value depends on states that the first part of the run hardly saw. Run about four times the steps. If a "
        "time limit keeps the policy from those states, raise it.",
    )


def _remedy(reading: Reading) -> str:
    if reading.data.source.is_our_loop:
        return (
            'If the limit is part of the task, pass truncation="terminal"; otherwise raise it, lower gamma, or pass an '
            "id."
        )
    return "If the limit is part of the task, report it as a termination; otherwise raise it, or lower gamma."


def unseen_in_pilot(reading: Reading) -> Problem | None:
    """A pilot that no episode was cut off in knows nothing of how late steps go. A tail may be worth any return."""
    estimator = reading.estimator
    log = reading.estimation.log
    if not isinstance(estimator, ExtrapolatedReturn) or estimator.tail.weights.any() or not log.count:
        return None
    if reading.deterministic:  # No interval is claimed.
        return None
    largest = max(abs(log.lowest(DISCOUNTED)), abs(log.highest(DISCOUNTED)))
    if not log.carried / log.ended * largest > reading.material / 2:
        return None
    return Problem(
        interval.SHORT_TIME_LIMIT,
        "The first steps, which are held to fit the value past a time limit, reached no limit. Use fewer envs. "
        + _remedy(reading),
    )


def unsettled(reading: Reading) -> Problem | None:
    if not isinstance(estimator := reading.estimator, ExtrapolatedReturn):
        return None
    if not abs(estimator.check.mean[0]) - _SIGMAS * estimator.check.standard_error[0] > reading.material:
        return None
    return Problem(
        interval.SHORT_TIME_LIMIT,
        "Episodes are cut off while their rewards are still changing, so the value past the limit is a guess. "
        + _remedy(reading),
    )


def rests_on_extrapolation(reading: Reading) -> bool:
    """Whether the tail has weight, or would move the estimate by a good part of its width if it were worth nothing."""
    log = reading.estimation.log
    estimator = reading.estimator
    tails = reading.estimation.tails.get(reading.name)
    is_measured = tails is not None and not tails.failed
    if is_measured or log.restarted or not log.truncated:
        return False
    weight = log.carried / log.ended
    # A table that passes its checks has seen what follows each state, in the episodes that were there earlier.
    if isinstance(estimator, CorrectedTD) and log.truncated < log.ended / 2:
        return weight > _WEIGHT_THAT_MATTERS
    late = getattr(getattr(estimator, "tail", estimator), "constant", 0.0)
    size = max(abs(late), abs(float(reading.found.estimate)))
    return weight > _WEIGHT_THAT_MATTERS or weight * size > reading.material / 2


# The series does not estimate the contrast. These outrank anything that it shows.
OBSTACLES: list[Check] = [
    no_value,
    spoiled_steps,
    conflicting_steps,
    unreliable_monitor,
    ended_envs_stay_ended,
    counted_reset_steps,
    final_observation_lost,
    never_visited,
    few_visits,
    undetermined,
    start_never_recurs,
    diverged,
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
    drifting,
    rare_events,
]
# The estimate is off by more than a sound error bar allows.
BIASES: list[Check] = [
    remembered_start,
    poor_features,
    contradicted_by_returns,
    contradicted_start,
    unseen_in_pilot,
    unsettled,
    unexplored,
]


def first_problem(checks: Sequence[Check], readings: Sequence[Reading]) -> Problem | None:
    return next((problem for check in checks for reading in readings if (problem := check(reading))), None)


def judge(readings: Sequence[Reading]) -> tuple[ConfidenceSet, bool]:
    """The set with its status, from one reading a policy, and whether its series means anything."""
    found = readings[0].found
    if obstacle := first_problem(OBSTACLES, readings):
        return flagged(found, obstacle), False
    found = flagged(found, first_problem(WEAKNESSES, readings))
    if found.status in (OK, NO_VARIATION):
        found = flagged(found, first_problem(BIASES, [replace(reading, found=found) for reading in readings]))
    return found, True
