"""A stop callback with a controlled error rate."""

from stable_baselines3.common.callbacks import BaseCallback

from sntd_gym._support import checks
from sntd_gym.sb3.reporting import Reporting
from sntd_gym.stats import interval

_PATIENCE = 10


def error_share(evaluation: int) -> float:
    """The part of the error rate that the k-th evaluation may spend. The parts of an endless run sum to one."""
    return _PATIENCE / ((evaluation + _PATIENCE - 1) * (evaluation + _PATIENCE))


class StopTrainingOnValueThreshold(BaseCallback):
    """Stop once a value is confidently above `threshold`. It is either callback's `callback_after_eval`.

    Over all evaluations together, it stops on a policy whose value is not above the threshold with probability
    at most `error_rate`.

    Args:
        threshold: The value to clear.
        contrast: The contrast to watch. Default: the first, which is the discounted "start" for
            `SNInferenceCallback` and "episode_return" for `EvalCallback`.
        error_rate: The chance of a wrong stop over the whole training run.
        worst_case: The lowest return that an episode can have. Episodes that are all alike say nothing about
            how bad a rare failure is, so without this or `EpisodeReturn(bounds=)` a task with no variation never stops
            training.
        verbose: 1 says why training stopped.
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
        self.threshold, self.contrast = checks.real("threshold", threshold), contrast
        self.error_rate = checks.real("error_rate", error_rate, 0, 1)
        self.worst_case = None if worst_case is None else checks.real("worst_case", worst_case)
        self._hinted = False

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
        names = list(parent.contrasts)
        return parent, names[0] if self.contrast is None else checks.choice("contrast", self.contrast, names)

    def _on_step(self) -> bool:
        parent, self._name = self._watched()
        if (result := parent._latest) is None:
            return True
        found, risk = result.get(self._name), self.error_rate * error_share(parent.n_evaluations)
        if not isinstance(found, interval.Interval):
            return True
        if found.status == interval.OK:
            # The two-sided bound: with skewed returns, nearly all misses can fall on one side.
            bound = found.at_level(1 - risk).low
        elif found.status != interval.NO_VARIATION or found.estimate <= self.threshold:
            return True
        elif self.worst_case is None or found._evidence is None or result.design.units[self._name] != "episode":
            if not self._hinted:
                self._hinted = True
                interval.warn(
                    f"{self._name} is above {self.threshold:g} in every episode, but that gives no confidence bound. "
                    "Pass worst_case=, the lowest possible return, to stop in this case too."
                )
            return True
        else:  # The exact binomial bound on the chance of an outcome that n episodes did not show.
            unseen = 1 - risk ** (1 / found._evidence.count)
            bound = found.estimate - unseen * max(0.0, found.estimate - self.worst_case)
        if bound > self.threshold and self.verbose >= 1:
            print(f"Stopping training: {self._name} is at least {bound:.6g}, above the threshold {self.threshold:g}.")
        return not bound > self.threshold
