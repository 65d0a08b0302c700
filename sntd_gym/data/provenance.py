"""What the estimators may know of where transitions come from."""

from dataclasses import dataclass

from gymnasium import spaces


@dataclass(frozen=True)
class Provenance:
    """The defaults claim nothing.

    Attributes:
        observation_space: Of one lane. None if there are no observations.
        policy: A hash that tells it from others.
        is_our_loop: Whether we take the steps, so that a remedy can speak of our options.
        independent: Whether the lanes are known to be.
        has_users_lanes: Whether there are several lanes of the user's, which may be different tasks or move together.
        known_markov: Whether the code is known to hide no state from the observation, so that a task that never
            ends need not be reset.
        may_drift: Whether the policy may have been learning meanwhile.
    """

    n_lanes: int
    observation_space: spaces.Space | None = None
    time_limit: int | None = None
    env_id: str | None = None
    policy: str | None = None
    is_our_loop: bool = False
    independent: bool = False
    has_users_lanes: bool = False
    known_markov: bool = False
    may_drift: bool = False
