"""Where the envs of a run come from, and who closes them."""

from collections.abc import Callable
from dataclasses import dataclass

import gymnasium as gym

from sntd_gym.collect import contents, copies, making, profile
from sntd_gym.collect.known import is_known
from sntd_gym.collect.randomness import PrivateGlobals, Stream, derive


@dataclass
class Recipe:
    """How any process gets one more env: from the `maker` if there is one, or else as a copy of the `original`."""

    original: gym.Env | None
    maker: Callable[[], gym.Env] | None
    seed: int
    known: bool

    def __call__(self, lane: int) -> gym.Env:
        if self.maker is None:
            assert self.original is not None
            return copies.duplicate(self.original)
        with PrivateGlobals(derive(self.seed, Stream.CONSTRUCTION, lane)).active():
            return self.maker()

    def prepared(self, env: gym.Env, lane: int) -> gym.Env:
        """Make a lane of an env that is ours alone."""
        copies.drop_checks(env)
        if not self.known:  # A generator of its own would otherwise repeat in every lane.
            copies.reseed(contents.generators_of(env), derive(self.seed, Stream.PRIVATE_GENERATORS, lane))
        return env


class EnvFactory:
    """The `first` env, which `maker` made or else the user holds, and others when they are asked for.

    A known env is copied where it can be, because a function of the user's might make another task each time.
    """

    def __init__(self, first: gym.Env, maker: Callable[[], gym.Env] | None, seed: int) -> None:
        self.first = first
        self._maker = maker
        self.known = is_known(first)
        self.is_users_own = maker is None
        self.recipe = Recipe(first, None if self.known else maker, seed, self.known)
        self._made = [] if maker is None else [first]
        self._lanes = dict(enumerate(self._made))

    def lane(self, index: int) -> gym.Env:
        """Never the user's own instance."""
        if index not in self._lanes:
            self._lanes[index] = self._new(index)
        return self._lanes[index]

    def _new(self, index: int) -> gym.Env:
        if self.recipe.maker is None:
            try:
                copies.check_copyable(self.first)
                return self.recipe(index)
            except Exception:  # Box2D's envs and ALE's cannot be copied.
                if self._maker is None:
                    raise
                self.recipe.maker = self._maker
        self.recipe.original = None  # So that it is not sent to workers.
        env = self.recipe(index)
        if env.unwrapped is self.first.unwrapped:
            self._made.clear()
            raise ValueError("the function returns the same env each time")
        self._made.append(env)
        if self.known and profile.details(env) != profile.details(self.first):
            raise ValueError("the function makes another task each time. Pass a vector env of the tasks, or n_envs=1")
        return env

    def explain(self, error: Exception) -> str:
        if self._maker is None:
            return f"it cannot be copied ({error}). Pass a function that makes it"
        return f"a second cannot be made ({error})"

    def start_again(self) -> None:
        """After a trial, because a plain loop would begin on a new env."""
        if self._maker is not None:
            self.close()
            self.first = self._maker()
            self._made = [self.first]
            self._lanes = {0: self.first}

    def for_plain_loop(self) -> gym.Env:
        copies.drop_checks(self.lane(0))
        return self.lane(0)

    def close(self) -> None:
        while self._made:
            making.close_unless_lent(self._made.pop(), self._maker)
