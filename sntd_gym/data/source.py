"""What is known of the envs and the policy from which steps come."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sntd_gym._support import checks


@dataclass(frozen=True)
class Source:
    """The facts about some envs and their policy that are known before the first step. The defaults claim nothing.

    The second group of fields says which short cuts docs/short-cuts.md allows.

    Attributes:
        observation_space: Of one env. None if there are no observations.
        task: What tells the env from others of its id.
        policy: A hash that tells the policy from others.
        is_our_loop: Whether we take the steps, so that a remedy can speak of our options.
        has_users_envs: Whether there are several envs of the user's, which may be different tasks or move together.
        groups: For each env, the number of its group, if the user has said which envs share a game.
        may_drift: Whether the policy may have been learning meanwhile.
        is_continuing: Whether the user has said that the task never ends, so that its time limit is lifted.
        known: Whether the env is made of code that we know to forget everything at a reset.
        known_markov: Whether neither it nor the policy can hide a state from the observation.
        independent: Whether there may be further envs and extra resets, as the code is known or the user has promised.
        clashes: Whether a second env was seen to disturb this one, or cannot be had.
        is_users_own: Whether we step an env that the user holds.
        can_pause: Whether envs can wait for each other, so that a budget is kept exactly.
        may_pass_limit: Whether episodes may go on past their time limit.
    """

    n_envs: int
    observation_space: Any = None
    time_limit: int | None = None
    env_id: str | None = None
    task: dict[str, str] = field(default_factory=dict)
    policy: str | None = None
    is_our_loop: bool = False
    has_users_envs: bool = False
    groups: np.ndarray | None = None
    may_drift: bool = False
    is_continuing: bool = False

    known: bool = False
    known_markov: bool = False
    independent: bool = False
    clashes: bool = False
    is_users_own: bool = False
    can_pause: bool = False
    may_pass_limit: bool = False

    @property
    def has_users_resets(self) -> bool:
        """Whether episodes are begun by the user's own loop or vector env, so that we cannot be sure how."""
        return self.may_drift or self.has_users_envs


def check_groups(groups: Any, n_envs: int) -> np.ndarray | None:
    """The user's labels become numbers."""
    if groups is None:
        return None
    labels = checks.as_numpy(groups)
    try:
        if isinstance(labels, str | Mapping | set) or len(labels) != n_envs:
            raise TypeError
        numbers = {label: number for number, label in enumerate(labels)}
        return np.array([numbers[label] for label in labels])
    except (TypeError, KeyError):
        raise ValueError(
            f"groups must have one label for each of the {n_envs} envs, like [0, 0, 1, 1], got {checks.show(groups)}."
        ) from None
