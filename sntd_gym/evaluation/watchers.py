"""A watcher is shown what an env returns to the user's loop. It never raises there, and never changes what it sees."""

import contextlib
import functools
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse

from sntd_gym._support import checks, interrupts
from sntd_gym._support.warning import EvaluationWarning, warn
from sntd_gym.accumulation.accumulator import Accumulator
from sntd_gym.accumulation.looks import with_shared_tail
from sntd_gym.accumulation.policy_data import PolicyData
from sntd_gym.accumulation.result import Result, warn_about
from sntd_gym.data.columns import InfoReader
from sntd_gym.data.episodes import Rounds
from sntd_gym.data.source import Source, check_groups
from sntd_gym.data.transitions import Transitions
from sntd_gym.data.variety import Draw, Variety, checksum
from sntd_gym.estimators.choice import NEGLIGIBLE_WEIGHT
from sntd_gym.estimators.contrasts import Contrast, is_rr_td
from sntd_gym.estimators.pilot import pilot_cap
from sntd_gym.estimators.question import AVERAGE_REWARD, Question
from sntd_gym.features import encoding
from sntd_gym.intervals import interval
from sntd_gym.rollouts import known, making
from sntd_gym.rollouts.autoreset import Autoreset
from sntd_gym.rollouts.known import is_a, layers, time_limit_of
from sntd_gym.rollouts.recorders import EnvRecorder, VectorRecorder
from sntd_gym.rollouts.task import task_of
from sntd_gym.rollouts.vector import VectorEnvs

_SHORT_PILOT = 4000  # Enough for a start value by RR-TD, which refits its settings as it goes.
# A pilot of many envs waits for their first episodes, within these bounds on its steps and on its dense features.
_LONGEST_PILOT = 2**20
_MOST_PILOT_ENTRIES = 2**23


def _is_pilot_long_enough(data: PolicyData) -> bool:
    if not data.needs_features:
        return True
    question = data.question
    rows = [steps.rows for steps in data.pilot if steps.size]
    if sparse.issparse(rows[0]):
        in_use = len(np.unique(np.concatenate([block.indices for block in rows])))
        wanted = pilot_cap(rows[0], in_use)
        longest = _LONGEST_PILOT
    else:
        wanted = pilot_cap(rows[0])
        longest = min(_LONGEST_PILOT, _MOST_PILOT_ENTRIES // data.featurizer.map.n_features)
    if all(is_rr_td(contrast) for contrast in question.contrasts.values() if contrast.needs_values):
        wanted = min(wanted, _SHORT_PILOT)

    # What follows a time limit can be judged only once episodes have reached it.
    weight_left = question.boundary.gamma ** (data.spent.steps / data.n_envs)
    if question.asks_start and data.unended.any() and weight_left > NEGLIGIBLE_WEIGHT:
        wanted = max(wanted, longest)
    return data.spent.steps >= wanted


class Watcher:
    """Feeds the accumulator from a loop that has no budget, with a block whenever the recorder has `rows_wanted`.

    Args:
        of_critic: The arguments of `PolicyData` about the agent's critic, if we know the agent.

    Attributes:
        accumulators: One for the contrasts that were asked for. A second has those that were not, whose recursion need
            not wait for the long pilot of the others.
        failure: The error after which no more steps can be counted.
        is_quiet: Whether it leaves it to its owner to report a failure.
        mends_observations: Whether it goes on past observations whose features fail, and says so.
    """

    mends_observations = False

    def __init__(
        self,
        question: Question,
        source: Source,
        recorder: EnvRecorder | VectorRecorder,
        variety: Variety,
        **of_critic: Any,
    ) -> None:
        self.question = question = question.with_average_reward(source.time_limit)
        self.source = replace(source, groups=check_groups(question.groups, source.n_envs))
        self.variety = variety
        self.recorder = recorder
        self.is_quiet = False
        self._said: set[str] = set()
        self.rows_wanted = 1  # So that features which do not work fail at once.
        self.failure: BaseException | None = None
        self.block_rows = 0

        asked = dict(question.contrasts)
        unasked = {name: asked.pop(name) for name in question.unasked}
        rounds = Rounds.start(source.n_envs)

        def data_for(contrasts: dict[str, Contrast]) -> PolicyData:
            own = replace(question, contrasts=contrasts)
            return PolicyData(own, self.source, rounds, variety=variety, **of_critic)

        self.data = data_for(asked)
        self.accumulators = [Accumulator(self.data)]
        if unasked:
            data = data_for(unasked)
            data.featurizer = self.data.featurizer
            self.accumulators.append(Accumulator(data))

    def revise_source(self, **facts: Any) -> None:
        """Replace facts that the user can still change after wrapping the env."""
        self.source = replace(self.source, **facts)
        for accumulator in self.accumulators:
            accumulator.policies[0].source = self.source

    def note_starts(self, starts: Any) -> None:
        """As `PolicyData.note_starts`."""
        for accumulator in self.accumulators:
            accumulator.policies[0].note_starts(starts)

    def flush(self, is_between_steps: bool = False) -> None:
        """Count the block that is under way. Ctrl-C leaves it either counted or still to be.

        That costs nothing between steps. In the middle of one, the rest of that step is lost, which is a failure.
        """
        is_whole = True
        try:
            steps = self._pending()
            with interrupts.deferred():
                is_whole = False
                self.recorder.begin_next()
                self._count(steps)
                is_whole = True
        except BaseException as error:
            if isinstance(error, Exception) or not (is_whole and is_between_steps):
                self.failure = error
            raise
        if self.data.spent.bad_observations:
            self._warn_once(
                "bad", f"The env goes on, but its values are in doubt. {self.data.spent.first_bad_observation}"
            )

    def _pending(self) -> Transitions:
        """The block with its features. Here the user's own code runs, and nothing changes."""
        steps = self.recorder.peek()
        if self.block_rows and self.mends_observations:
            self.data.add_rows_or_stand_ins(steps)
        return steps

    def _count(self, steps: Transitions) -> None:
        steps.precedes_restart = self._rows_before_restart() == steps.size
        for accumulator in self.accumulators:
            accumulator.add(steps)
        if self.block_rows:
            self._end_pilots()
        elif steps.size:
            self.block_rows = self.data.block_rows(steps.rows)
        self.rows_wanted = min(self.block_rows, self._rows_before_restart() or self.block_rows) or 1

    def _rows_before_restart(self) -> int | None:
        return None if self.data.is_in_pilot else self.data.estimation.rows_before_restart()

    def _end_pilots(self) -> None:
        for accumulator in self.accumulators:
            if not accumulator.is_in_pilot:
                continue
            if not self.data.is_in_pilot or _is_pilot_long_enough(accumulator.policies[0]):
                accumulator.end_pilot()

    def fail(self, error: Exception) -> None:
        """End the counting, but not the user's loop."""
        if self.failure is None and self.recorder.rows:  # The steps before it are sound.
            with contextlib.suppress(Exception):
                self.flush()
        self.failure = self.failure or error
        self._say_once(f"The watched env goes on, but its steps are no longer counted. {self.failure}")

    def _say_once(self, message: str) -> None:
        if not self.is_quiet:
            self._warn_once(message, message)

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            with contextlib.suppress(EvaluationWarning):  # Even where warnings are errors, the loop goes on.
                warn(message)

    def result(self) -> Result:
        """Copies of the accumulators count the block that is under way, so that asking changes nothing.

        After a failure it is of the steps before, and says so. If those give no estimate, the failure is raised.
        """
        pending = self._pending() if self.recorder.rows and self.failure is None else None
        results = []
        for accumulator in self.accumulators:
            if pending is not None:
                accumulator = accumulator.copy()
                accumulator.add(pending)
            results.append(accumulator.result())
        result = results[0] if len(results) == 1 else _joined(self.question, *results)
        if self.failure is not None:
            result = _marked_as_failed(result, self.failure)
        return warn_about(result, unasked_rows(self.question, result))


def unasked_rows(question: Question, result: Result) -> list[str]:
    """The rows that do not warn. Where the average reward has answered, nobody misses the default rows of episodes."""
    names = list(question.unasked)
    average = result.get(AVERAGE_REWARD)
    if question.default_contrasts and average is not None and average.status == interval.OK:
        names += [name for name, found in result.items() if interval.cause_of(found) == interval.NO_END]
    return names


def _marked_as_failed(result: Result, failure: BaseException) -> Result:
    if not result.episodes or not (result.episodes.count or "step" in result.design.units.values()):
        raise failure
    stopped = interval.Problem(interval.INTERRUPTED, f"Steps were counted only until this error: {failure!r}")
    return replace(result, intervals={name: interval.flagged(found, stopped) for name, found in result.items()})


def _joined(question: Question, asked: Result, unasked: Result) -> Result:
    """The stepsize and the pilot that it reports are those of the RR-TD recursion."""
    design = replace(
        asked.design,
        stepsize=unasked.design.stepsize,
        pilot_steps=unasked.design.pilot_steps,
        methods=asked.design.methods | unasked.design.methods,
        units=asked.design.units | unasked.design.units,
        _notes=(asked.design._notes or {}) | (unasked.design._notes or {}) or None,
    )
    result = replace(
        asked, intervals=with_shared_tail(asked.intervals | unasked.intervals, question), design=design, path=[]
    )
    return replace(result, path=[result])


def _space_to_read(question: Question, space: gym.Space, is_cheap: bool = True) -> gym.Space | None:
    """A start value gains from observations, but can do without."""
    is_useful = question.needs_values and is_cheap and encoding.encodable(space)
    return space if question.needs_observations or is_useful else None


class EnvWatcher(Watcher):
    """Watches one env, which its user resets."""

    recorder: EnvRecorder
    mends_observations = True

    def __init__(
        self,
        env: gym.Env,
        question: Question,
        is_quiet: bool = False,
        **of_critic: Any,
    ) -> None:
        space = _space_to_read(question, env.observation_space)
        limit = None if question.continuing else time_limit_of(env)
        source = Source(1, space, limit, making.id_of(env), task_of(env), may_drift=True)
        self._reader = InfoReader(question.columns, known.report_key_of(env))
        recorder = EnvRecorder(space, self._reader, functools.partial(known.is_mid_episode, env))
        super().__init__(question, source, recorder, Variety(), **of_critic)
        self._env = env
        self._last_info: Any = None
        self.is_full = False
        self._draw = Draw()
        self._start: int | None = None  # The checksum of a start from which no step has left yet.
        if not is_quiet:
            making.warn_about_wrappers(making.misleading_wrappers(env), question.needs_values)
        self.is_quiet = is_quiet
        self._resets_itself = any(is_a(layer, {"Autoreset"}) for layer in layers(env))

    def before_reset(self) -> None:
        """A reset may overwrite the last step's info, so an episode that it ends is ended first."""
        recorder = self.recorder
        if self.question.early_reset == "ends" and self.failure is None and recorder.is_running and recorder.age:
            try:
                recorder.end(terminated=True, info=self._reader.read(self._last_info, has_ended=True))
            except Exception as error:
                self.fail(error)

    def reset(self, observation: Any, seed: Any = None) -> None:
        if self.failure is not None:
            return
        try:
            if not (self.block_rows or self.question.continuing):  # The user may have set the limit since.
                self.revise_source(time_limit=time_limit_of(self._env))
            self.recorder.reset(observation)
            self.variety.note("reset", observation)
            if self.variety.room:
                self._draw = self._draw.after_reset(seed)
                self._start = checksum(observation)
        except Exception as error:
            self.fail(error)

    def step(self, observation: Any, reward: Any, terminated: Any, truncated: Any, info: Any) -> None:
        """Every call here is paid for at every step."""
        if self.failure is not None:
            return
        if not self.recorder.is_running:
            self._step_between_episodes(observation)
            return
        try:
            if self._start is not None:  # A reset counts as a start only once a step has followed it.
                self._note_start(self._start)
            if self.is_full:  # Not sooner, as a reset may still end the block's last episode.
                self.flush()
            self.is_full = self.recorder.step(observation, reward, terminated, truncated, info) >= self.rows_wanted
            self._last_info = info
            if terminated or truncated:
                self.variety.note("end", observation)
        except Exception as error:
            self.fail(error)

    def _count(self, steps: Transitions) -> None:
        self.is_full = False
        super()._count(steps)

    def _note_start(self, start_checksum: int) -> None:
        if not self.variety.draws:  # By this, `merge_results` knows two runs that replay each other.
            self.accumulators[0].seed = self._draw.seed
        self.variety.note_start(start_checksum, draw=self._draw)
        self._start = None

    def _step_between_episodes(self, observation: Any) -> None:
        if self._resets_itself and self.recorder.age:
            self.reset(observation)
        else:
            self._say_once("Steps between an episode's end and the watched env's next reset() are not counted.")


class VectorWatcher(Watcher):
    """Watches a vector env or a batched simulator. A simulator's observations stay on their device unless needed."""

    recorder: VectorRecorder

    def __init__(self, envs: VectorEnvs, question: Question) -> None:
        space = _space_to_read(question, envs.observation_space, is_cheap=not envs.is_batched_simulator)
        n = checks.integer("the env's num_envs", envs.count, 1, checks.MAX_WATCHED_ENVS)
        source = Source(n, space, envs.time_limit(), envs.env_id(), envs.task(), has_users_envs=n > 1, may_drift=True)
        variety = Variety()
        self._autoreset = Autoreset(envs, space, question.columns, variety)
        super().__init__(question, source, self._autoreset.recorder, variety)
        making.warn_about_wrappers(envs.misleading_wrappers(), question.needs_values)
        self._has_begun = False

    def before_reset(self, mask: np.ndarray) -> None:
        """A reset may overwrite the last step's infos, so the episodes that it ends are ended first."""
        if self.question.early_reset == "ends" and self.failure is None:
            try:
                self._autoreset.end(mask)
            except Exception as error:
                self.fail(error)

    def reset(self, batch: Any, mask: np.ndarray) -> None:
        if self.failure is not None:
            return
        try:
            if self._has_begun:
                self._autoreset.reset(batch, mask)
            elif mask.all():
                self._autoreset.restart(batch)
                self._has_begun = True
        except Exception as error:
            self.fail(error)

    def step(self, batch: Any, rewards: Any, terminated: Any, truncated: Any, infos: Any) -> None:
        if not self._has_begun:
            self._say_once("Steps before the watched env's first reset() are not counted.")
        elif self.failure is None:
            try:
                if self.recorder.rows >= self.rows_wanted:  # Not sooner, as a reset may still end its last episodes.
                    self.flush()
                self._autoreset.step(batch, rewards, terminated, truncated, infos)
            except Exception as error:
                self.fail(error)
