"""A stop callback that asks for a confident value."""

import math

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from sntd_gym._support import checks
from sntd_gym.accumulation.result import Result
from sntd_gym.data.columns import REWARD_ROUNDING
from sntd_gym.intervals import interval
from sntd_gym.intervals.evidence import Evidence, least_plausible_mean
from sntd_gym.sb3.reporting import Reporting, error_share


class StopTrainingOnValueThreshold(BaseCallback):
    """Stop once a value is confidently above `threshold`. It is either callback's `callback_after_eval`.

    With `worst_case`, it stops on a policy whose value is not above the threshold with a chance of `error_rate` at
    most, over all evaluations together, provided that episodes are independent. Without it, that rate is only a
    target: a disaster too rare for an evaluation to see can make it stop wrongly almost always.

    Args:
        threshold: The value to clear.
        contrast: The contrast to watch. Default: the first, which is the discounted "start" for
            `SNInferenceCallback` and "episode_return" for `EvalCallback`.
        error_rate: The chance of a wrong stop over the whole training run.
        worst_case: The lowest outcome that an episode can have. For "start" it is the lowest discounted return, from
            the start and from wherever a time limit cuts an episode off.
        verbose: 1 says why training stopped.

    Raises:
        TypeError: When training starts, if it is not the child of one of our callbacks.

    Examples:
        >>> import sntd_gym as sn
        >>> stop = sn.StopTrainingOnValueThreshold(400, contrast="episode_return", worst_case=0)
        >>> callback = sn.SNInferenceCallback("CartPole-v1", callback_after_eval=stop)
    """

    def __init__(
        self,
        threshold: float,
        *,
        contrast: str | None = None,
        error_rate: float = 0.05,
        worst_case: float | None = None,
        verbose: int = 1,
    ) -> None:
        super().__init__(verbose=verbose)
        self.threshold = checks.real("threshold", threshold)
        self.contrast = contrast
        self.error_rate = checks.real("error_rate", error_rate, 0, 1)
        self.worst_case = None if worst_case is None else checks.real("worst_case", worst_case)
        self._is_worst_case_wrong = False

    def _init_callback(self) -> None:
        if self.parent is not None:  # A `CallbackList` passes its own on only after this.
            self._watched()

    def _on_training_start(self) -> None:
        self._watched()

    def _watched(self) -> tuple[Reporting, str]:
        parent = self.parent
        while parent is not None and not isinstance(parent, Reporting):
            parent = vars(parent).get("_sntd_gym", parent.parent)  # Where `EvalCallback` keeps its intervals.
        if parent is None:
            raise TypeError(
                "StopTrainingOnValueThreshold needs a parent: pass it as the callback_after_eval of sntd_gym's "
                "EvalCallback or SNInferenceCallback."
            )
        names = parent._possible_rows
        return parent, names[0] if self.contrast is None else checks.choice("contrast", self.contrast, names)

    def _on_step(self) -> bool:
        parent, self._name = self._watched()
        if (result := parent._latest) is None:
            return True
        found = result.get(self._name)
        risk = self.error_rate * error_share(parent.n_evaluations)
        if not isinstance(found, interval.Interval):
            return True
        outcomes = result.episodes._outcomes.get(self._name) if result.episodes else None
        if self.worst_case is not None and outcomes is not None:
            bound = self._guaranteed_bound(parent, result, outcomes, self.worst_case, risk)
        else:
            bound = self._usual_bound(parent, found, risk)
        if bound > self.threshold and self.verbose >= 1:
            print(f"Stopping training: {self._name} is at least {bound:.6g}, above the threshold {self.threshold:g}.")
        return not bound > self.threshold

    def _usual_bound(self, parent: Reporting, found: interval.Interval, risk: float) -> float:
        if self.worst_case is not None:
            parent._warn_once("no mean", f"{self._name} is no mean over episodes, so worst_case gives it no guarantee.")
        elif found.status == interval.NO_VARIATION and found.estimate > self.threshold:
            parent._warn_once(
                "no bound",
                f"{self._name} is above {self.threshold:g} in every episode, but that gives no confidence bound. Pass "
                "worst_case=, the lowest possible return, to stop in this case too.",
            )
        # The two-sided bound: with skewed returns, nearly all misses can fall on one side.
        return found.at_level(1 - risk).low if found.status == interval.OK else -math.inf

    def _guaranteed_bound(
        self, parent: Reporting, result: Result, outcomes: np.ndarray, worst: float, risk: float
    ) -> float:
        """What lies beyond a time limit is taken at its worst."""
        found = result[self._name]
        seen, beyond = outcomes.T
        if (whole := seen[beyond == 0]).size and whole.min() < worst - REWARD_ROUNDING * abs(worst):
            self._is_worst_case_wrong = True
            parent._warn_once(
                "worst case",
                f"An episode's {self._name} was {whole.min():g}, below worst_case={worst:g}, so training will not be "
                "stopped. Pass a lower worst_case.",
            )
        # This bound needs only that the episodes themselves are sound.
        are_sound = interval.is_unbiased(found) or found.status == interval.SHORT_TIME_LIMIT
        if self._is_worst_case_wrong or not are_sound or not len(seen):
            return -math.inf
        weights = np.full(len(seen), _share_that_is_independent(result, self._name))
        return worst + least_plausible_mean(np.maximum(seen + beyond * worst - worst, 0), weights, risk)


def _share_that_is_independent(result: Result, name: str) -> float:
    """The interval has counted envs that move together as one."""
    evidence = result[name]._evidence
    count = result.episodes.count if result.episodes else 0
    if not (isinstance(evidence, Evidence) and count and result.design.units[name] == "episode"):
        return 1.0
    return min(1.0, evidence.count / count)
