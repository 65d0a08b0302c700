"""How our own loop spends a budget: on how many envs, on how long a pilot, and on steps past a time limit."""

import math

from sntd_gym._support import checks
from sntd_gym.estimators.choice import NEGLIGIBLE_WEIGHT
from sntd_gym.estimators.contrasts import CriticBias, MeanValue, is_mean_of_returns
from sntd_gym.estimators.pilot import PILOT_CAP
from sntd_gym.estimators.question import Question

_FEWEST_PILOT_STEPS = 1000  # About 20 for each default feature.
_PILOT_SHARE, _PILOT_SHARE_IN_BAND = 4, 10  # As fractions of the budget. A band's looks begin where the pilot ends.
_FEWEST_STEPS_AN_ENV = 20
_MOST_DEFAULT_ENVS = 20  # By then a policy call is a small part of the envs' time.
_STEPS_AN_ENV, _STEPS_AN_ENV_WITHOUT_LIMIT = 2500, 4000  # So that each env's series is long, and episodes can end.
_LIMITS_AN_ENV = 4  # The episode that the budget cuts off then wastes an eighth of an env's steps.
_WASTE_THAT_COUNTS = 1 / 40  # Of the budget.
_STEPS_A_DRAINED_ENV = 1000  # Envs that finish their episodes waste nothing, but each has to be made.
_HORIZONS_FOR_TAILS = 30  # In the budget. With fewer, a third of it buys under ten runs past the limit.
_WEIGHT_AT_OWN_CUT = 0.05  # The steps before it say twenty times as much about the start value as those after.


def check_budget(question: Question, n_envs: int) -> None:
    unused = question.unused_steps
    needed = n_envs * (unused + _FEWEST_STEPS_AN_ENV)
    if question.n_steps < needed:
        after = f" after a burn_in and warm_start of {unused:,}" if unused else ""
        raise ValueError(
            f"{question.steps_name} leaves {question.n_steps:,} steps for {n_envs} envs, but each needs "
            f"{_FEWEST_STEPS_AN_ENV}{after}. Allow at least {needed:,}, or lower n_envs."
        )


def choose_n_envs(question: Question, time_limit: int | None, can_pause: bool = False) -> int:
    """As many envs as leave each one a long series, and waste the least on episodes that cannot finish."""
    n_steps = question.n_steps
    n_episodes = question.n_episodes
    if question.n_envs is not None or question.design is not None:
        return min(question.n_envs or 1, n_episodes or checks.MAX_ENVS)

    # A band needs whole episodes early, and a checkpoint cannot hold those under way.
    may_finish_late = question.is_from_start and not question.band and question.checkpoint is None
    if n_episodes is not None:
        if not question.is_from_start:
            return 1
        at_once = n_episodes if may_finish_late else n_episodes // _PILOT_SHARE_IN_BAND
        return max(1, min(_MOST_DEFAULT_ENVS, at_once))

    if time_limit is None:  # Fewer, so that episodes of unknown length can end within the pilot.
        return _least_wasteful(n_steps, 1, min(_MOST_DEFAULT_ENVS // 2, n_steps // _STEPS_AN_ENV_WITHOUT_LIMIT))
    most = min(_MOST_DEFAULT_ENVS, 2 * PILOT_CAP // time_limit)
    if may_finish_late and can_pause:
        return max(1, min(most, n_steps // max(time_limit, _STEPS_A_DRAINED_ENV)))
    most = min(most, n_steps // max(_STEPS_AN_ENV, _LIMITS_AN_ENV * time_limit))
    return _least_wasteful(n_steps, time_limit, most)


def _least_wasteful(n_steps: int, episode_length: int, most: int) -> int:
    """The number of envs, from `most` down to half of that, whose whole episodes fill the budget best."""

    def waste(n_envs: int) -> tuple[int, bool]:
        left_over = n_steps % (n_envs * episode_length)
        return round(left_over / n_steps / _WASTE_THAT_COUNTS), n_steps % n_envs > 0

    return min(range(max(most, 1), most // 2, -1), key=waste)


def _pilot_share(question: Question) -> int:
    return _PILOT_SHARE_IN_BAND if question.band else _PILOT_SHARE


def pilot_rows(question: Question, n_envs: int, time_limit: int | None, cap: int) -> int:
    """The pilot's steps in each env. `cap` bounds its steps in all."""
    if question.n_episodes is not None:
        return max(1, cap // n_envs)
    half_of_all = question.n_steps // (2 * n_envs)
    wanted = max(question.n_steps // _pilot_share(question), _FEWEST_PILOT_STEPS)
    rows = min(wanted, cap) // n_envs
    if time_limit is not None and time_limit <= min(half_of_all, 2 * cap // n_envs):
        rows = max(time_limit, rows - rows % time_limit)
    return max(1, min(rows, half_of_all))


def pilot_episodes(question: Question) -> float:
    return (question.n_episodes or math.inf) / _pilot_share(question)


def asks_every_state(question: Question) -> bool:
    """Whether the returns from all states of an episode are asked for, and not only from its start."""
    has_true_mean = question.owes_true_value and any(isinstance(asked, MeanValue) for asked in question.asked)
    return has_true_mean or CriticBias("visited") in question.asked


def _wants_tails(question: Question) -> bool:
    """Whether returns are asked for that go on past time limits, and the budget can pay to measure that."""
    boundary = question.boundary
    has_td_by_age = question.owes_true_value and question.has_rr_td_start
    has_start = any(map(is_mean_of_returns, question.asked)) or CriticBias("start") in question.asked
    if question.design is not None or not (has_td_by_age or has_start or asks_every_state(question)):
        return False
    if (boundary.terminal, boundary.truncation) != ("zero", "bootstrap") or boundary.gamma == 0:
        return False
    return question.n_episodes is None and question.n_steps * (1 - boundary.gamma) >= _HORIZONS_FOR_TAILS


def follows_past(question: Question, time_limit: int | None) -> bool:
    """Whether to measure tails, in an env that can go on past this limit."""
    if time_limit is None or not _wants_tails(question):
        return False
    return asks_every_state(question) or question.boundary.gamma**time_limit > NEGLIGIBLE_WEIGHT


def own_cut(question: Question, time_limit: int | None) -> int | None:
    """The age at which it would pay to cut episodes off ourselves, and measure tails from there."""
    if question.continuing is not None:
        return None
    if not (_wants_tails(question) and all(map(is_mean_of_returns, question.contrasts.values()))):
        return None
    cut = math.ceil(math.log(_WEIGHT_AT_OWN_CUT) / math.log(question.boundary.gamma))
    return cut if cut < (time_limit or math.inf) else None
