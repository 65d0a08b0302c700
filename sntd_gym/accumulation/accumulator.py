"""The one accumulator: steps go in, whoever takes them, and a result comes out at any moment."""

import contextlib
import copy
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sntd_gym.accumulation import looks
from sntd_gym.accumulation.policy_data import PolicyData, choose_estimators
from sntd_gym.accumulation.result import Result
from sntd_gym.data.columns import LENGTH, RETURN, EpisodeTable
from sntd_gym.data.source import Source
from sntd_gym.data.transitions import Transitions
from sntd_gym.estimators.assembly import episodes_estimation
from sntd_gym.estimators.contrasts import EpisodeContrast, EpisodeReturn
from sntd_gym.estimators.estimation import TermsByName
from sntd_gym.estimators.question import Question
from sntd_gym.intervals import interval
from sntd_gym.intervals.tally import Range, Tally, Terms

_WIDEST_FOR_ONE_THREAD = 512  # Features. Only wider products are long enough to gain from threads.
_TURN = threading.RLock()  # The number of BLAS threads is the whole process's, so whoever sets it must restore it.

_MOST_WAITING = 2**20  # Bounds the memory where one policy has far shorter episodes.


@functools.cache
def _limiter() -> Callable[[], contextlib.AbstractContextManager]:
    """A context that limits the BLAS of NumPy's and SciPy's wheels to one thread.

    A BLAS that runs on OpenMP is left alone, as it may share its setting with PyTorch.
    """
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:  # It only saves time.
        return contextlib.nullcontext
    return functools.partial(ThreadpoolController().select(threading_layer="pthreads").limit, limits=1)


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Keep BLAS to one thread. After a product, its others spin for a while on cores that workers need."""
    with _TURN, _limiter()():
        yield


@contextlib.contextmanager
def arithmetic(data: PolicyData) -> Iterator[None]:
    """An overflow is silent, as the status reports it."""
    is_narrow = data.featurizer.map.n_features <= _WIDEST_FOR_ONE_THREAD
    with np.errstate(over="ignore", invalid="ignore"), _one_thread() if is_narrow else contextlib.nullcontext():
        yield


class Pairing:
    """Pairs the k-th episodes of two policies, or the k-th steps of their corresponding envs."""

    def __init__(self) -> None:
        self._waiting: dict[tuple[str, int | None], list[np.ndarray]] = {}

    def add(self, index: int, name: str, terms: Terms) -> Terms:
        """Queue the terms of the policy with this index, and return the differences that they complete."""
        if terms.sub_env is None:
            return Terms(self._differences((name, None), index, terms.values), None)
        differences = [terms.values[:0]]
        sub_envs = [terms.sub_env[:0]]
        for sub_env in np.unique(terms.sub_env).tolist():
            differences.append(self._differences((name, sub_env), index, terms.values[terms.sub_env == sub_env]))
            sub_envs.append(np.full(len(differences[-1]), sub_env))
        in_time = np.argsort(np.concatenate([np.arange(len(own)) for own in sub_envs]), kind="stable")
        return Terms(np.concatenate(differences)[in_time], np.concatenate(sub_envs)[in_time])

    def _differences(self, series: tuple[str, int | None], index: int, values: np.ndarray) -> np.ndarray:
        queues = self._waiting.get(series, [values[:0], values[:0]])
        queues[index] = np.concatenate([queues[index], values])
        first, second = queues
        n = min(len(first), len(second))
        # Dropping a surplus loosens the pairing, but leaves every term's distribution as it was.
        self._waiting[series] = [first[n:][:_MOST_WAITING], second[n:][:_MOST_WAITING]]
        return first[:n] - second[:n]


def _tally(name: str, policies: Sequence[PolicyData], share: float) -> Tally:
    question = policies[0].question
    estimator = policies[0].estimation.all_estimators[name]
    if estimator.unit == "step":
        n_series = 1 if estimator.long_run_memory else min(data.source.n_envs for data in policies)
        return Tally.for_steps(estimator.q, n_series, refined=question.design is None)
    rounds = policies[0].rounds
    shares = None if rounds is None else rounds.shares
    if estimator.is_self_normalized:
        episodes = min(data.estimation.log.count for data in policies)
        return Tally.for_td_episodes(estimator.q, episodes, episodes / (1 if question.band else share), shares)
    known = question.contrasts[name].known_range
    if known and policies[1:]:
        known = Range(known.low - known.high, known.high - known.low)
    return Tally.for_episodes(known, shares)


class Accumulator:
    """Turns the steps of one policy into a result, or those of two into their difference.

    It holds the first steps as a pilot. Once `end_pilot` has chosen the estimators from those, each block of steps
    becomes terms, and only their sums are kept.

    Attributes:
        tallies: Those sums, for each contrast.
        first_look: The steps a policy from which our own loop looks at the result.
        band_from: The share of the budget from which all looks are to hold at once, if they are.
        path: The results of the looks so far.
        is_consistent: False while the estimators have seen steps that the tallies have not, as after Ctrl-C.
    """

    def __init__(self, *policies: PolicyData) -> None:
        self.policies = policies
        self.question = policies[0].question
        self.seed = self.question.seed
        self.tallies: dict[str, Tally] = {}
        self.first_look = 0
        self.band_from: float | None = None
        self.path: list[Result] = []
        self.is_consistent = True
        self._pairing = Pairing()

    @property
    def steps(self) -> int:
        return sum(data.spent.steps for data in self.policies)

    @property
    def is_in_pilot(self) -> bool:
        return not self.tallies

    def add(self, steps: Transitions, index: int = 0) -> None:
        """A block of steps of the policy with this index. Their features are filled in."""
        data = self.policies[index]
        data.receive(steps)
        if not self.is_in_pilot:
            self.is_consistent = False
            with arithmetic(data):
                before = dict(data.estimation.estimators)
                series = data.estimation.consume(steps)
                for name, estimator in data.estimation.estimators.items():
                    if estimator is not before[name]:  # Its successor has a series of its own.
                        self.tallies[name] = _tally(name, self.policies, share=1.0)
                self.add_terms(series, index)
            self.is_consistent = True

    def add_terms(self, series: TermsByName, index: int) -> None:
        series, anew = self.policies[index].controlled(series)
        for name in anew:
            data = self.policies[index]
            self.tallies[name] = _tally(name, self.policies, self.band_from or data.spent.steps / data.horizon)
        for name, terms in (series | anew).items():
            if name not in self.tallies:  # A default row that applies to only one of two policies.
                continue
            if len(self.policies) > 1:
                terms = self._pairing.add(index, name, terms)
            self.tallies[name].add(terms)

    def add_episodes(self, *tables: EpisodeTable) -> None:
        """All finished episodes of each policy, in the place of steps."""
        for data, table in zip(self.policies, tables, strict=True):
            estimation, data.pilot_terms = episodes_estimation(self.question, table)
            data.adopt(estimation)
            data.spent.steps = int(table[LENGTH].sum()) if LENGTH in table.columns else 0
        self.end_pilot()

    def end_pilot(self, share: float = 1.0) -> None:
        """Choose the estimators, and count the pilot's steps. The first look will come at this `share` of all steps."""
        waiting = [data for data in self.policies if data.is_in_pilot]
        self.is_consistent = False
        with arithmetic(self.policies[0]):
            if waiting:
                choose_estimators(waiting, unseen_peer=len(waiting) < len(self.policies))
            names = [name for name in self.question.contrasts if all(data.has_row(name) for data in self.policies)]
            self.tallies = {name: _tally(name, self.policies, share) for name in names}
            self.band_from = share if self.question.band and share < 1 else None
            for index, data in enumerate(self.policies):
                self.add_terms(data.pilot_terms, index)
                data.pilot_terms = {}
        self.is_consistent = True

    def copy(self) -> "Accumulator":
        """A copy that can take further steps without changing this one."""
        twin = copy.copy(self)
        twin.policies = tuple(data.copy() for data in self.policies)
        twin.tallies, twin._pairing = copy.deepcopy((self.tallies, self._pairing))
        return twin

    def result(self) -> Result:
        """The result so far, with its episodes. During the pilot, a copy chooses estimators from the steps so far."""
        if not self.is_in_pilot:
            result = replace(self.look(), episodes=looks.episodes(self.policies))
            return replace(result, path=[result])
        if not self.policies[0].has_pilot:
            return result_without_steps(self.question, self.policies[0].source)
        twin = self.copy()
        twin.end_pilot()
        return twin.result()

    def closed_tallies(self) -> dict[str, Tally]:
        """The tallies as they stand if the running episodes never finish: at a look, and after a resume."""
        if len(self.policies) > 1:
            return self.tallies
        run = self.policies[0].state
        estimators = self.policies[0].estimation.all_estimators
        return {name: tally.including(estimators[name].overdue(run)) for name, tally in self.tallies.items()}

    def look(self) -> Result:
        """The intervals so far, once the pilot is over."""
        with arithmetic(self.policies[0]), np.errstate(all="ignore"):
            intervals = looks.intervals(self.policies, self.closed_tallies(), self.band_from)
        design = looks.run_design(self.policies, list(intervals), self.seed, self.band_from)
        return Result(intervals, self.steps, design)


def result_without_steps(question: Question, source: Source) -> Result:
    """Each contrast, with the status that no episode has ended."""
    contrasts = dict(question.contrasts)
    for name, contrast in contrasts.items():
        if not isinstance(contrast, EpisodeContrast):
            contrasts[name] = EpisodeReturn()
    empty = Accumulator(PolicyData(replace(question, contrasts=contrasts), Source(1)))
    empty.add_episodes(EpisodeTable({RETURN: np.zeros(0)}))
    result = empty.result()
    intervals = {name: replace(found, method=interval.NO_METHOD) for name, found in result.intervals.items()}
    design = replace(result.design, n_envs=source.n_envs, env=source.env_id)
    return replace(result, intervals=intervals, design=design)
