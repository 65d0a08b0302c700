"""What all estimators of one policy may read, besides their own state."""

from dataclasses import dataclass

from sntd_gym.data.episode_log import EpisodeLog
from sntd_gym.data.scores import ScoreLog
from sntd_gym.estimators.learners import PaperLearner, PilotedLearner


@dataclass
class Records:
    """The episodes so far, and the value function.

    Attributes:
        log: Episodes as the agent sees them.
        scores: Episodes as they are scored, which on Atari are whole games of several lives.
        learner: None if no estimator needs a value function.
    """

    gamma: float
    log: EpisodeLog
    scores: ScoreLog
    learner: PilotedLearner | PaperLearner | None

    @property
    def scale(self) -> float:
        """The size of the rewards and values."""
        return self.log.largest_reward if self.learner is None else self.learner.recursion.scale
