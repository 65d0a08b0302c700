"""Our own loops, in which a policy acts on one env, on several of ours, or on the user's vector env."""

import contextlib
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode

from sntd_gym.data.columns import ALL_COLUMNS, Column
from sntd_gym.data.critic import NO_CRITIC, CriticTarget
from sntd_gym.data.source import Source
from sntd_gym.data.transitions import Boundary, Transitions
from sntd_gym.data.variety import Variety
from sntd_gym.features import observations
from sntd_gym.rollouts import contents, memory
from sntd_gym.rollouts.autoreset import Autoreset
from sntd_gym.rollouts.envs import EnvGroup, Envs, PastLimit, PlainEnvs, action_masks, bad_step
from sntd_gym.rollouts.limits import lift_limits
from sntd_gym.rollouts.memory import Copier
from sntd_gym.rollouts.policies import Actor
from sntd_gym.rollouts.randomness import PrivateGlobals, Purpose, derive
from sntd_gym.rollouts.recorders import EnvRecorder, Outcome, VectorRecorder
from sntd_gym.rollouts.tails import Tails
from sntd_gym.rollouts.vector import VectorEnvs

_RESETS_WATCHED = 3  # A reset may draw the state that the env was in, but hardly three times running.
_LONGEST_TRIED = 1000  # Steps of an episode on which a policy's copy is tried: the usual longest time limit.

_SPENT_A_CHOICE = 1 / 8  # Of the steps left. With more, young envs use up what a long episode needs to finish.


class Plan(NamedTuple):
    """How a loop is to spend its steps.

    Attributes:
        drains: Whether the last steps go to finishing the oldest episodes.
        tail_gamma: If given, some episodes go on past their time limit, to measure the value at this discount.
        cut: The age at which we cut episodes off ourselves, and measure from there.
        every_state: Whether the tails serve the values of all of an episode's states, and not only of its start.
        keep_observations: Whether the tails hold theirs, for a critic's entropy bonus.
    """

    drains: bool = False
    tail_gamma: float | None = None
    cut: int | None = None
    every_state: bool = False
    keep_observations: bool = False


class Loop(ABC):
    """Lets a policy act on some envs, and returns their steps in blocks.

    An env can offer a quicker one than ours through `open_loop(policy, choose_n_envs)`, as `FiniteMDP` does.

    Attributes:
        actor: None where the policy is built into the loop.
        steps_left, episodes_left: The steps that it may take and the episodes that it may begin. It counts them down.
        drains: As in its `Plan`.
        variety: What its resets have shown in this run.
        can_sample_starts: Whether there may be extra resets.
        spec, details: Gymnasium's record of how the env was made, and what else tells it from others.
        trial_steps: Those that were taken to check the env.
        failure: What cut the last block short: Ctrl-C, or an error of the env or the policy.
        cleanup: Releases what was opened for this loop.
    """

    def __init__(self, source: Source, actor: Actor | None) -> None:
        self.source = source
        self.actor = actor
        self.tails = Tails(source.may_pass_limit)
        self.steps_left = math.inf
        self.episodes_left = math.inf
        self.drains = False
        self.variety = Variety()
        self.can_sample_starts = False
        self.spec: Any = None
        self.details: Any = None
        self.trial_steps = 0
        self.failure: BaseException | None = None
        self.cleanup = contextlib.ExitStack()

    def begin_run(self) -> int:
        """Forget any earlier run. Returns the steps that the checks of the env took, which only the first run pays."""
        self.variety.clear()
        steps = self.trial_steps
        self.trial_steps = 0
        return steps

    def allow(self, steps: float, episodes: float) -> None:
        """Set the steps that it may take from now on, and the episodes that it may begin."""
        self.steps_left = steps
        self.episodes_left = episodes

    def follow(self, plan: Plan) -> None:
        self.drains = plan.drains
        self.tails.gamma = plan.tail_gamma
        self.tails.cut = plan.cut
        self.tails.every_state = plan.every_state
        self.tails.keep_observations = plan.keep_observations

    @abstractmethod
    def start(self, seed: int, *, paired: bool = False) -> Any:
        """Seed and `restart`. If `paired`, the k-th episode's randomness depends on `seed` and k alone."""

    @abstractmethod
    def restart(self) -> Any:
        """Begin a new episode in every env, and return the first observations."""

    @abstractmethod
    def collect(self, rows: int, *, with_observations: bool = True, with_critic: bool = False) -> Transitions:
        """Take about `rows` steps in each env, or those that are left."""

    @abstractmethod
    def sample_starts(self, count: int, *, rewind: bool = False) -> tuple[Any, np.ndarray | None] | None:
        """First observations from extra resets that disturb nothing, and the critic's values, if there can be any.

        With `rewind`, the next sample begins again with the first.
        """

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that tells this policy from others."""

    @abstractmethod
    def present_details(self, unread: Collection[str] = ()) -> Any:
        """`details` as they are now, without the attributes of these names."""

    def critic_target(self, boundary: Boundary) -> CriticTarget:
        """How the target of the agent's critic stands to a run with this boundary. It raises if there is none."""
        raise TypeError(NO_CRITIC)

    @property
    def can_cut(self) -> bool:
        """Whether we may end episodes early."""
        return self.tails.are_possible and self.source.independent

    def close(self) -> None:
        self.cleanup.close()


class EnvLoop(Loop):
    """A loop over real envs."""

    actor: Actor
    recorder: EnvRecorder | VectorRecorder

    def __init__(self, source: Source, envs: Envs, actor: Actor) -> None:
        super().__init__(source, actor)
        self.envs = envs
        self._make_start_env: Callable[[], EnvGroup | None] | None = None
        self._start_env: EnvGroup | None = None
        # A policy may sample from the env's action space, which training may share.
        for space, _ in observations.leaves(envs.action_space):
            self.cleanup.callback(setattr, space, "_np_random", space._np_random)

    def start(self, seed: int, *, paired: bool = False) -> Any:
        self._seed = seed
        self._start_globals: PrivateGlobals | None = None
        self.tails.start(derive(seed, Purpose.TAILS))
        self.actor.seed(seed)
        for i, (space, _) in enumerate(observations.leaves(self.envs.action_space)):
            space._np_random = np.random.default_rng(derive(seed, Purpose.ACTION_SPACE, i))
        self.envs.pair(seed if paired else None, self.actor.pair)
        return self.restart(seed)

    def restart(self, seed: int | None = None) -> Any:
        self.tails.under_way.clear()
        try:
            with self.actor.active():
                starts = self._reset(seed)
            if self.source.is_continuing:
                self.envs.visit(lift_limits, range(self.source.n_envs))
            return starts
        except BaseException as error:
            self.failure = error
            raise

    @abstractmethod
    def _reset(self, seed: int | None) -> Any:
        """Begin an episode in each env that is to have one, and return the first observations."""

    @abstractmethod
    def _play(self, wanted: int) -> None:
        """Take about this many steps, or those that are left."""

    def collect(self, rows: int, *, with_observations: bool = True, with_critic: bool = False) -> Transitions:
        with self.actor.active():
            try:
                self._play(rows * self.source.n_envs)
            except (Exception, KeyboardInterrupt) as error:
                self.failure = error
            steps = self.recorder.take(with_observations or with_critic)
            steps.tails, steps.tail_steps = self.tails.take(ends_all=self.steps_left <= 0)
            if with_critic:
                starts = observations.take(steps.observations, steps.origin[steps.starts])
                steps.critic_at_starts = self.actor.critic(starts) if steps.starts.any() else np.zeros(0)
        return steps

    def allow_extra_resets(self, make_env: Callable[[], EnvGroup | None]) -> None:
        """Allow them on one more env, which is made when it is first needed. The function may return None."""
        self._make_start_env = make_env
        self.can_sample_starts = True

    def sample_starts(self, count: int, *, rewind: bool = False) -> tuple[Any, np.ndarray | None] | None:
        if self._start_env is None and self._make_start_env is not None:
            self._start_env = self._make_start_env()
            self._make_start_env = None
        if self._start_env is None:
            self.can_sample_starts = False
            return None

        orders: list[Any] = [(0, (None, True))] * count
        if self._start_globals is None:
            seed = derive(self._seed, Purpose.STARTS)
            self._start_globals = PrivateGlobals(seed)
            orders[0] = (0, (seed % 2**32, True))
        with self._start_globals.active():
            starts = observations.stack(self.envs.observation_space, self._start_env.reset(orders))
        if rewind:
            self._start_globals = None
        return starts, self.actor.values(starts)

    def fingerprint(self) -> str:
        return self.actor.fingerprint()

    def critic_target(self, boundary: Boundary) -> CriticTarget:
        return self.actor.critic_target(self.envs, boundary)

    def present_details(self, unread: Collection[str] = ()) -> Any:
        return self.envs.details(unread)


class _LastingState:
    """The first resets show whether steps change anything in the env that outlives them."""

    def __init__(self, env: Any) -> None:
        self._env = env
        self.resets = 0
        self._first = self.now()
        self.suspects: set[Any] = set()

    def now(self) -> dict[Any, Any]:
        return contents.state(contents.contents_of(self._env))

    def note_reset(self, before: dict[Any, Any]) -> None:
        lasting = {path for path, _ in (before.items() & self.now().items()) - self._first.items()}
        self.suspects = self.suspects & lasting if self.resets else lasting
        self.resets += 1


class PlainLoop(EnvLoop):
    """One env, and one call of the policy for each step.

    Steps past a time limit are no part of a plain loop, so they must leave no trace in the env or the policy.
    """

    envs: PlainEnvs
    recorder: EnvRecorder

    def _reset(self, seed: int | None) -> Any:
        self.episodes_left -= 1
        starts = self.envs.reset(seed, [0])
        is_mid_episode = functools.partial(self.envs.is_mid_episode, 0)
        self.recorder = EnvRecorder(self.envs.observation_space, self.envs.group.reader, is_mid_episode)
        self.recorder.reset(self.envs.seen[0])
        is_trusted = self.source.known or self.source.independent
        is_in_doubt = self.tails.are_possible and self.tails.gamma and not is_trusted
        self._watch = _LastingState(self.envs.group.envs[0]) if is_in_doubt else None
        return starts

    def _play(self, wanted: int) -> None:
        while (left := int(min(wanted - self.recorder.rows - self.tails.steps, self.steps_left))) > 0:
            if self.tails.under_way:
                self._play_tail(left)
            elif self.recorder.is_running and self.episodes_left >= 0:
                self._play_episode(left)
            elif self.episodes_left > 0:
                self.episodes_left -= 1
                self._begin(is_new_episode=True)
            else:
                return

    def _begin(self, is_new_episode: bool) -> None:
        before = self._watch.now() if self._watch else {}
        self.recorder.reset(self.envs.reset_each([0], is_new_episode)[0])
        if self._watch is None:
            return
        self._watch.note_reset(before)
        if self._watch.suspects and self._watch.resets == _RESETS_WATCHED:
            self.tails.give_up(0)
        if not (self._watch.suspects and self.tails.are_possible):
            self._watch = None

    def _play_episode(self, most: int) -> None:
        """Play until the episode ends, or comes to our own cut, or has taken this many steps."""
        env = self.envs.group.envs[0]
        choose = self.actor.choose
        needs_masks = self.actor.needs_masks
        recorder = self.recorder
        record = recorder.step
        cut = self.tails.cut
        age = recorder.age
        if cut is not None and age < cut:
            most = min(most, cut - age)

        observation = observations.snapshot(recorder.current)
        is_start = age == 0
        try:
            for _ in range(most):
                result: Any = env.step(choose(observation, is_start, action_masks(env)[None] if needs_masks else None))
                if len(result) != 5:
                    raise bad_step(result)
                observation, reward, terminated, truncated, info = result
                record(observation, reward, terminated, truncated, info)
                is_start = False
                if terminated or truncated:
                    break
        finally:
            self.steps_left -= recorder.age - age

        if recorder.is_running and recorder.age == cut and self.tails.hazard.favours_cutting(np.array([cut])):
            recorder.end(terminated=False, info={})
        if not recorder.is_running:
            self._end(bool(terminated))

    def _end(self, terminated: bool) -> None:
        recorder = self.recorder
        self.tails.note_episode(recorder.age, terminated)
        if recorder.may_have_lost_life:
            self._begin(is_new_episode=False)
            if not recorder.has_lives:  # That reset has begun the next episode, for which there may be no budget.
                self.episodes_left -= 1
        elif not self._watch and (weight := self.tails.draw(0, recorder.age, terminated)):
            recorder.mark_followed(weight)
            self._begin_tail()

    @functools.cached_property
    def _policy_counts_steps(self) -> bool:
        """Whether the policy keeps its place by counting calls. One that is told when episodes start has no need to."""
        actor = self.actor
        length = min(self.source.time_limit or _LONGEST_TRIED, _LONGEST_TRIED)
        return not (actor.is_known or actor.has_reset or actor.keeps_states) and memory.counts_its_steps(actor, length)

    @property
    def can_cut(self) -> bool:
        return super().can_cut and not self._policy_counts_steps

    def _begin_tail(self) -> None:
        """A policy that would lose its place hands over to a copy of itself."""
        copier = Copier()
        self._tail_actor: Actor = self.actor.with_policy(copier) if self._policy_counts_steps else self.actor
        if copier.holds_iterator:
            self.tails.finish(0, failed=True)
        else:
            self._tail_observation = observations.snapshot(self.recorder.current)
            self._past_limit = PastLimit(self.envs.group.envs[0], self._tail_observation)

    def _play_tail(self, most: int) -> None:
        actor = self._tail_actor
        for _ in range(most):
            if self.tails.keep_observations:
                self.tails.note_observation(0, self._tail_observation)
            try:
                masks = self.envs.masks([0]) if actor.needs_masks else None
                action = actor.choose(self._tail_observation, False, masks)
            except Exception:  # The policy may know only the steps before the limit.
                self.tails.finish(0, failed=True)
                return
            self._tail_observation, reward, terminated, truncated = self._past_limit.step(action)
            self.steps_left -= 1
            if self.tails.add_step(0, reward, terminated, truncated):
                return


class ParallelLoop(EnvLoop):
    """Several envs of ours at once. An env can wait, so that the budget is spent on whole episodes."""

    envs: PlainEnvs
    recorder: VectorRecorder

    def start(self, seed: int, *, paired: bool = False) -> Any:
        self._steps = self._ended = 0  # Their ratio is the mean length of the episodes.
        return super().start(seed, paired=paired)

    def _reset(self, seed: int | None) -> Any:
        n = self.source.n_envs
        which = list(range(int(np.clip(self.episodes_left, 1, n))))
        self.episodes_left -= len(which)
        self.recorder = self.envs.recorder()
        self.recorder.restart(self.envs.reset(seed, which))
        self._ages = np.zeros(n, np.int64)
        self._order = dict.fromkeys(which)  # The envs that have an episode, by its start.
        self._waiting = set(range(len(which), n))  # The others.
        self._rows_to_choice = 0.0
        self._cuts = True
        self._has_ended = False
        return self.recorder.current

    def _play(self, wanted: int) -> None:
        while wanted > 0 and (self._rows_to_choice > 0 or self._choose()):
            self._take_row()
            wanted -= len(self._playing)

    def _need(self, sub_env: int) -> float:
        """The steps that an env is expected to take until its episode is over, with its tail."""
        age = 0 if sub_env in self._waiting else self._ages.item(sub_env)
        limit = self.source.time_limit
        if self._cuts and self.tails.cut is not None and age < self.tails.cut:
            limit = self.tails.cut
        if not (self.drains and limit):
            return 1
        if under_way := self.tails.under_way.get(sub_env):
            return under_way.length - under_way.tail.steps
        length: float = limit
        if self._ended:
            length = min(limit, self._steps / self._ended)
        rest = max(length - age, length / 2)  # An episode that is older than most is not about to end for that.
        rest = max(1, min(rest, limit - age))
        if not self.tails.gamma:
            return rest
        return rest + int(self.tails.share(limit) / (1 - self.tails.gamma) * length / limit)

    def _choose(self) -> bool:
        """Choose the envs that play, and begin their episodes. Returns whether there are any."""
        n = self.source.n_envs
        playing = [*self._order, *sorted(self._waiting)[: int(min(max(self.episodes_left, 0), n))]]
        rows_ahead = 1  # While the budget holds so many, every env can play.
        if self.drains:
            rows_ahead += 2 * (self.source.time_limit or self.tails.cut or 0)
        if self.steps_left < n * rows_ahead:
            needs = itertools.accumulate(map(self._need, playing))
            paid = max(1, sum(need <= self.steps_left for need in needs))
            if not self.actor.markov:  # Its state would move on while its env stood still.
                paid = max(paid, len(self._order))
            playing = playing[: int(min(paid, self.steps_left))]
        fresh = playing[len(self._order) :]
        self.episodes_left -= len(fresh)
        self._waiting.difference_update(fresh)
        self._order.update(dict.fromkeys(fresh))
        if self._has_ended or fresh:
            self._begin(fresh, is_new_episode=True)
            self._has_ended = False
        self._playing = sorted(playing)
        self._paused = np.ones(n, bool)
        self._paused[self._playing] = False
        self._counted = (~self._paused).astype(np.int64)  # Integers add to the ages quickest.
        self._counted[list(self.tails.under_way)] = 0
        self._valid = None if self._counted.all() else self._counted > 0
        # An episode's end calls for a new choice, and so does spending.
        self._rows_to_choice = max(1, _SPENT_A_CHOICE * self.steps_left / (len(playing) or 1))
        return bool(playing)

    def _begin(self, which: list[int], is_new_episode: bool) -> None:
        self.recorder.reset(self.envs.begin(which, is_new_episode), which)

    def _take_row(self) -> None:
        actor = self.actor
        playing = self._playing
        tails = self.tails
        try:
            masks = self.envs.masks(playing) if actor.needs_masks else None
            actions = actor.act(actor.preprocess(self.recorder.current), self.recorder.starts, masks, playing)
        except Exception:
            if not tails.under_way:
                raise
            for sub_env in list(tails.under_way):  # The policy may know only the steps before the limit.
                tails.finish(sub_env, failed=True)
                self._leave(sub_env)
            return
        for sub_env in tails.under_way.keys() & playing if tails.keep_observations else ():
            tails.note_observation(sub_env, observations.one_of(self.recorder.current, sub_env))
        reached, rewards, outcomes = self.envs.step(actions, playing)
        self.recorder.step(reached, rewards, paused=self._paused, valid=self._valid)
        self._ages += self._counted
        self._steps += len(playing)
        self._rows_to_choice -= 1
        self.steps_left -= len(playing)
        for outcome in self._advance_tails(rewards, outcomes) if tails.under_way else outcomes:
            if outcome.has_ended:
                self._end(outcome)
            else:
                self.recorder.note(outcome)
        cut = self.tails.cut
        if cut is not None and cut in self._ages.tolist():
            self._cuts = tails.hazard.favours_cutting(self._ages)
            for sub_env in playing if self._cuts else ():
                if self._ages[sub_env] == cut:
                    self._end(Outcome(sub_env, False, True, {}))

    def _advance_tails(self, rewards: np.ndarray, outcomes: list[Outcome]) -> list[Outcome]:
        """Returns the outcomes of the other envs."""
        by_env = {outcome.sub_env: outcome for outcome in outcomes}
        for sub_env in [sub_env for sub_env in self.tails.under_way if not self._paused[sub_env]]:
            self._steps -= 1
            _, terminated, truncated, _ = by_env.pop(sub_env, (sub_env, False, False, None))
            if self.tails.add_step(sub_env, rewards.item(sub_env), terminated, truncated):
                self._leave(sub_env)
        return list(by_env.values())

    def _end(self, end: Outcome) -> None:
        sub_env = end.sub_env
        age = int(self._ages[end.sub_env])
        self._ages[sub_env] = 0
        self._ended += 1
        self._has_ended = True
        self._rows_to_choice = 0
        self.tails.note_episode(age, end.terminated)
        weight = self.tails.draw(sub_env, age, end.terminated)
        self.recorder.note(end, followed=weight)
        if weight:
            self.envs.pass_limit(sub_env, observations.one_of(self.recorder.current, sub_env))
        elif self.recorder.may_have_lost_life(sub_env):
            self._go_on_to_next_life(sub_env)
        else:
            self._leave(sub_env)

    def _go_on_to_next_life(self, sub_env: int) -> None:
        self._begin([sub_env], is_new_episode=False)
        if not self.recorder.has_lives:  # That reset has begun the next episode.
            self._leave(sub_env)
            if self.episodes_left >= 1:
                self.episodes_left -= 1
                self._waiting.remove(sub_env)
                self._order[sub_env] = None

    def _leave(self, sub_env: int) -> None:
        self._has_ended = True
        self._rows_to_choice = 0
        self._waiting.add(sub_env)
        del self._order[sub_env]


class VectorLoop(EnvLoop):
    """The user's vector env, whose envs all step together and reset themselves."""

    envs: VectorEnvs
    recorder: VectorRecorder

    def __init__(self, source: Source, envs: VectorEnvs, actor: Actor, columns: Sequence[Column]) -> None:
        super().__init__(source, envs, actor)
        self._autoreset = Autoreset(envs, source.observation_space, columns, self.variety)
        self.recorder = self._autoreset.recorder

    def _reset(self, seed: int | None) -> Any:
        n = self.source.n_envs
        episodes = self.episodes_left
        # The envs may be different tasks, so they share a budget in episodes evenly.
        self._quotas = None if episodes == math.inf else (episodes + np.arange(n)[::-1]) // n
        self._autoreset.restart(self.envs.reset(seed))
        self.actor.resetting = None
        return self.recorder.current

    def _play(self, wanted: int) -> None:
        envs = self.envs
        actor = self.actor
        recorder = self.recorder
        autoreset = self._autoreset
        for _ in range(-(-wanted // self.source.n_envs)):
            counted = None if self._quotas is None else recorder.finished < self._quotas
            if counted is not None and not counted.any():
                return
            masks = envs.masks() if actor.needs_masks else None
            actions = actor.act(actor.preprocess(recorder.current), recorder.starts, masks, range(self.source.n_envs))
            autoreset.step(*envs.step(actions), counted=counted)
            if ALL_COLUMNS in recorder.conflicts:  # Envs that stay ended would never spend the budget.
                raise ValueError(recorder.conflicts[ALL_COLUMNS])
            if autoreset.mode is AutoresetMode.DISABLED and autoreset.idle is not None:
                autoreset.reset(envs.reset_some(autoreset.idle.copy()), autoreset.idle)
            actor.resetting = autoreset.idle
