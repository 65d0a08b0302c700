"""The same generated steps go by every route, which must agree with each other and with plain sums."""

import itertools
import pickle
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from helpers import idle, quietly
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sntd_gym as sn

STATES = 4
PLACES = np.array([[0.0, 1], [1, 0.5], [2, -1], [0.5, 3]])
OF_EPISODES = {
    "return": sn.EpisodeReturn(),
    "return with a failure": sn.EpisodeReturn(failure=-500),
    "bounded return": sn.EpisodeReturn(bounds=(-2000, 2000)),
    "length": sn.EpisodeLength(),
    "success": sn.SuccessRate(),
    "cost": sn.EpisodeMetric("cost"),
    "highest cost": sn.EpisodeMetric("cost", reduce="max"),
}


class Episode(NamedTuple):
    """`end` is "terminated", "truncated", or "dropped" where a reset comes first."""

    observations: np.ndarray
    rewards: np.ndarray
    costs: np.ndarray
    end: str

    def step(self, t):
        is_last = t == len(self.rewards) - 1
        flags = is_last and self.end == "terminated", is_last and self.end == "truncated"
        info = {"cost": self.costs[t], "is_success": bool(self.costs[t] > 1)}
        return self.observations[t + 1], self.rewards[t], *flags, info


class Replay(gym.Env):
    action_space = gym.spaces.Discrete(1)

    def __init__(self, episodes):
        is_finite = episodes[0].observations.ndim == 1
        self.observation_space = (
            gym.spaces.Discrete(STATES) if is_finite else gym.spaces.Box(-np.inf, np.inf, (2,), float)
        )
        self.episodes = episodes
        self.index = -1

    def reset(self, *, seed=None, options=None):
        self.index = (self.index + 1) % len(self.episodes)
        self.t = 0
        return self.episodes[self.index].observations[0], {}

    def step(self, action):
        self.t += 1
        return self.episodes[self.index].step(self.t - 1)


@st.composite
def runs(draw):
    """Some episodes, the options of their evaluation, and a step after which to pickle."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    is_finite = draw(st.booleans())
    ends = ["terminated", *draw(st.sets(st.sampled_from(["truncated", "dropped"])).map(sorted))]
    mean_reward = draw(st.sampled_from([-3.0, 0.0, 2.0]))
    episodes = []
    for _ in range(draw(st.sampled_from([30, 200, 900]))):  # The most fill more than a block and a short pilot.
        states = rng.integers(STATES, size=rng.geometric(0.2) + 1)
        observations = states if is_finite else PLACES[states] + rng.normal(0, 0.1, (len(states), 2))
        rewards = rng.normal(mean_reward + states[:-1] / 4)
        episodes.append(Episode(observations, rewards, rng.exponential(size=len(rewards)), str(rng.choice(ends))))
    episodes[-1] = episodes[-1]._replace(end="terminated")

    offered = OF_EPISODES | {
        "start": sn.StartValue(),
        "td": sn.StartValue(method="rr-td"),
        "mean": sn.MeanValue(),
        "state": sn.StateValue(1 if is_finite else PLACES[1]),
    }
    names = draw(st.lists(st.sampled_from(list(offered)), min_size=2, max_size=6, unique=True))
    own_features = sn.OneHot(gym.spaces.Discrete(STATES)) if is_finite else with_a_constant
    options = {
        "gamma": draw(st.sampled_from([0.5, 0.9, 0.99])),
        "contrasts": {name: offered[name] for name in names},
        "confidence_level": draw(st.sampled_from([0.9, 0.95])),
        "features": own_features if is_finite or draw(st.booleans()) else None,
    }
    return episodes, options, draw(st.integers(1, sum(len(episode.rewards) for episode in episodes)))


def with_a_constant(observation):
    return [1.0, *observation]


def played(route, episodes, options, pickle_after=None):
    """The result of a route, which is a function that makes its object and a function that takes one step with it."""
    make, take_step = route
    holder = make(episodes, options)
    count = itertools.count(1)
    for previous, episode in itertools.pairwise([None, *episodes]):
        for t in range(len(episode.rewards)):
            take_step(holder, previous, episode, t)
            if next(count) == pickle_after:
                holder = pickle.loads(pickle.dumps(holder))
    return quietly(holder.result)


def wrapper_step(env, previous, episode, t):
    if t == 0 and (previous is None or previous.end == "dropped"):
        env.reset()
    env.step()


def watched_step(env, previous, episode, t):
    if t == 0:
        env.reset()
    env.step(0)


def evaluator_step(evaluator, previous, episode, t):
    reached, reward, terminated, truncated, info = episode.step(t)
    seen = {"observations": episode.observations[t][None], "next_observations": reached[None]}
    evaluator.add([reward], [terminated], [truncated], info=[info], **seen)


WRAPPER = (lambda episodes, options: sn.PolicyEvaluationWrapper(Replay(episodes), idle, **options)), wrapper_step
WATCH = (lambda episodes, options: sn.watch(Replay(episodes), early_reset="drops", **options)), watched_step
EVALUATOR = (lambda episodes, options: sn.Evaluator(**options)), evaluator_step


def plain_outcome(name, episode, gamma):
    if name == "start":
        return episode.rewards @ gamma ** np.arange(len(episode.rewards))
    outcomes = {
        "length": len(episode.rewards),
        "success": episode.costs[-1] > 1,
        "cost": episode.costs.sum(),
        "highest cost": episode.costs.max(),
    }
    return outcomes.get(name, episode.rewards.sum())


def assert_alike(found, expected):
    assert (found.status, found.target, found.method) == (expected.status, expected.target, expected.method)
    numbers = [expected.estimate, expected.low, expected.high]
    assert [found.estimate, found.low, found.high] == pytest.approx(numbers, rel=1e-7, nan_ok=True)


@settings(max_examples=30, phases=[Phase.generate])  # Shrinking hundreds of episodes would take minutes.
@given(runs(), st.sampled_from([1, 2, 7]))
def test_every_route_gives_the_same_intervals(run, episodes_a_part):
    episodes, options, pickle_after = run
    ended = [episode for episode in episodes if episode.end != "dropped"]
    expected = played(WATCH, episodes, options)
    routes = [WATCH, WRAPPER]
    if len(ended) == len(episodes):  # An Evaluator cannot be told of a reset that drops an episode.
        routes.append(EVALUATOR)
    others = [played(route, episodes, options) for route in routes[1:]]
    others += [played(route, episodes, options, pickle_after) for route in routes]
    for result in others:
        assert result.n_steps == expected.n_steps
        assert result.episodes == expected.episodes
        for name in options["contrasts"]:
            assert_alike(result[name], expected[name])

    # A part has no pilot of the whole run's, so only plain means can be the same to the last digit.
    is_start_plain = all(episode.end != "truncated" for episode in episodes)
    plain = [name for name in options["contrasts"] if name in OF_EPISODES or (name == "start" and is_start_plain)]
    for name in plain:
        outcomes = [plain_outcome(name, episode, options["gamma"]) for episode in ended]
        assert expected[name].estimate == pytest.approx(np.mean(outcomes))
    if plain:
        first = ended[:28]
        options = options | {"contrasts": {name: options["contrasts"][name] for name in plain}}
        parts = [first[k : k + episodes_a_part] for k in range(0, len(first), episodes_a_part)]
        merged = quietly(sn.merge_results, [played(EVALUATOR, part, options) for part in parts])
        whole = played(WATCH, first, options)
        for name in plain:
            assert_alike(merged[name], whole[name])
