import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from helpers import (
    BOX,
    LAKE_POLICY,
    LAKE_VALUES,
    NOISY_LAKE_POLICY,
    Chain,
    OneBuffer,
    drift,
    evaluate,
    idle,
    near,
    quietly,
)

import sntd_gym as sn
from sntd_gym.features import observations


def lstd(env, features=None, **options):
    now, rewards, after, discounts = sn.PolicyEvaluationWrapper(env, idle, features, gamma=0.9, **options).collect(300)
    return np.linalg.lstsq(now.T @ (now - discounts[:, None] * after), now.T @ rewards, rcond=None)[0]


def test_episode_boundaries():
    assert lstd(Chain())[:3] == pytest.approx([2.71, 1.9, 1])
    assert lstd(gym.wrappers.TimeLimit(Chain(), 3))[0] == pytest.approx(2.71)
    assert lstd(drift())[:2] == pytest.approx([9, 10])
    assert lstd(drift(), truncation="terminal")[0] == pytest.approx(1.64, abs=0.01)
    assert lstd(Chain(), lambda s: [1.0], terminal="keep") == pytest.approx([10])
    assert lstd(drift(BOX, OneBuffer()), lambda x: x)[:2] == pytest.approx([9, 10])


def test_keep_leaves_the_terminal_features_in_and_goes_on_from_the_reset():
    steps = list(sn.PolicyEvaluationWrapper(Chain(), idle, gamma=0.9, terminal="keep").stream(4))
    assert [(t.features.argmax(), t.next_features.argmax(), t.discount) for t in steps[2:]] == [
        (2, 3, 0.9),
        (0, 1, 0.9),
    ]


def test_step_never_ends_and_takes_a_given_action():
    env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1", is_slippery=False), [0] * 16, gamma=0.9)
    with pytest.raises(gym.error.ResetNeeded):
        env.step()
    env.reset(seed=0)
    assert [env.step(action)[0] for action in (None, 2)] == [0, 1]
    observation, _, terminated, truncated, info = env.step(1)
    assert (observation, terminated, truncated) == (0, False, False)
    assert (info["transition"].next_observation, info["transition"].discount) == (5, 0)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("name", "policy"), [("FrozenLake-v1", NOISY_LAKE_POLICY), ("CartPole-v1", idle)])
def test_follows_gymnasium_conventions(name, policy):
    env = sn.PolicyEvaluationWrapper(gym.make(name), policy, gamma=0.9)
    check_env(env, skip_render_check=True)
    twin = gym.make(env.spec)
    for each in (env, twin):
        each.reset(seed=3)
    stacked = env.collect(200)
    for column, single in zip(stacked, zip(*twin.stream(200), strict=True), strict=True):
        assert column == pytest.approx(np.array(single), abs=1e-6)


@pytest.mark.parametrize("terminal", ["zero", "keep"])
def test_a_design_is_the_plain_algorithm_on_the_wrappers_stream(terminal):
    table = np.random.default_rng(0).normal(size=(16, 3)) / 2
    env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), NOISY_LAKE_POLICY, table, gamma=0.9, terminal=terminal)
    env.reset(seed=5)
    batch, td = env.collect(5000), sn.RRTD(3, stepsize=0.1, contrast=table[0], burn_in=500, trace_decay=0.5)
    td.update(*batch, ends=batch.ends)
    design = sn.Design(0.1, burn_in=500, trace_decay=0.5)
    found = evaluate(
        "FrozenLake-v1", NOISY_LAKE_POLICY, features=table, design=design, terminal=terminal, n_steps=5000, seed=5
    )
    assert (found["start"].low, found["start"].high) == pytest.approx((td.interval().low, td.interval().high), rel=1e-9)
    assert found["start"].target == "stationary"


@pytest.mark.parametrize("name", ["FrozenLake-v1", "Blackjack-v1"])
@pytest.mark.parametrize("warm_start", [0, 300])
def test_its_own_design_is_that_of_evaluate_value(name, warm_start):
    policy = NOISY_LAKE_POLICY if name == "FrozenLake-v1" else idle
    options = {"gamma": 0.9, "design": sn.Design(0.3, burn_in=500, trace_decay=0.5, warm_start=warm_start)}
    env = sn.PolicyEvaluationWrapper(gym.make(name), policy, **options)
    env.reset(seed=5)
    env.collect(6000)
    result, expected = quietly(env.result), evaluate(name, policy, n_steps=6000, seed=5, **options)
    assert list(result) == ["start", "episode_return"] and result["start"].method == "rr-td"
    assert (result["start"].low, result["start"].high) == pytest.approx((expected["start"].low, expected["start"].high))


def test_its_features_give_the_rows_of_its_updates():
    env = sn.PolicyEvaluationWrapper(gym.make("CartPole-v1"), idle, gamma=0.9)
    steps = list(env.stream(4))
    seen, rows = [step.observation for step in steps], np.array([step.features for step in steps])
    assert env.features(seen) == pytest.approx(rows, abs=1e-6) and env.features(np.array(seen)).shape == rows.shape
    assert env.features(seen[0]) == pytest.approx(rows[0])
    lake = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), LAKE_POLICY, gamma=0.9)
    assert (lake.features(3) == np.eye(16)[3]).all() and (lake.features([3]) == np.eye(16)[[3]]).all()
    cards = sn.PolicyEvaluationWrapper(gym.make("Blackjack-v1"), idle, gamma=0.9)
    assert (cards.features([(14, 2, 0)] * 2) == cards.features((14, 2, 0))).all()


def test_reset_options_reach_every_reset():
    options = {"low": 0.1, "high": 0.11}
    env = sn.PolicyEvaluationWrapper(gym.make("CartPole-v1"), idle, gamma=0.9, reset_options=options)
    steps = list(env.stream(100))
    starts = [steps[0].observation] + [after.observation for before, after in itertools.pairwise(steps) if before.end]
    assert len(starts) > 5 and np.min(starts) >= 0.1


def test_td_start_comes_unasked_from_a_recursion_that_starts_early():
    env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), LAKE_POLICY, gamma=0.99)
    assert quietly(env.result)["td_start"].method == "none"
    env.reset(seed=0)
    for steps in (2000, 8000, 30_000):
        env.collect(steps)
        result = env.result()
        assert near(result["td_start"], LAKE_VALUES[0]) and result.design.pilot_steps < 5000
        assert [found.method for found in result.values()] == ["episodes", "episodes", "rr-td"]


def test_a_task_that_never_ends_needs_a_start_that_is_known_to_be_the_only_one():
    def result(env):
        env = sn.PolicyEvaluationWrapper(env, policy, gamma=0.9)
        env.reset(seed=0)
        env.collect(9000)
        return quietly(env.result)

    policy = np.full((20, 4), 0.25)
    truth = sn.exact_targets(sn.garnet(20), policy, gamma=0.9).start_value
    assert near(result(sn.garnet(20))["start"], truth)
    unknown = result(gym.Wrapper(sn.garnet(20)))
    assert unknown["start"].status == "too few episodes"
    assert near(unknown["td_start"], truth)
    assert "td_start: the value of the state from which the run began" in str(unknown)


def test_neither_td_start_nor_a_look_changes_another_number():
    def played(looks, **options):
        env = sn.PolicyEvaluationWrapper(gym.make("Pendulum-v1"), lambda x: x[2:] / 4, gamma=0.99, **options)
        env.reset(seed=0)
        for _ in range(looks):
            env.collect(30_000 // looks)
            result = quietly(env.result)
        return [(found.low, found.high) for found in result.values()]

    once = played(1)
    assert np.array(played(12)) == pytest.approx(np.array(once), rel=1e-5)
    assert played(1, contrasts={"start": sn.StartValue(), "return": sn.EpisodeReturn()}) == once[:2]


@pytest.mark.filterwarnings("error")
def test_td_start_has_a_status_where_it_cannot_run_but_gives_no_warning():
    calls = itertools.count()

    def features(state):
        return [1.0, state if next(calls) < 40_000 else np.nan]

    env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), LAKE_POLICY, features, gamma=0.8)
    env.reset(seed=0)
    for _ in range(50_000):
        env.step()
    assert [found.status for found in env.result().values()] == ["ok", "ok", "no value"]


def test_the_papers_options_point_to_a_design():
    for function in (sn.PolicyEvaluationWrapper, sn.evaluate_value):
        with pytest.raises(TypeError, match=r"pass design=Design\(stepsize=0.1\)"):
            function(Chain(), idle, gamma=0.9, stepsize=0.1)
    with pytest.raises(ValueError, match=r"at\(n_steps\)"):
        sn.PolicyEvaluationWrapper(Chain(), idle, gamma=0.9, design=sn.Design(sn.HorizonIndexed(1, 0.4)))


def test_single_transitions_feed_the_algorithm_too():
    one, many = (sn.RRTD(4, stepsize=0.1, contrast=np.ones(4)) for _ in range(2))
    for transition in sn.PolicyEvaluationWrapper(Chain(), idle, gamma=0.9).stream(30):
        one.update(*transition)
    many.update(*sn.PolicyEvaluationWrapper(Chain(), idle, gamma=0.9).collect(30))
    assert (one.iterates == many.iterates).all()


def test_wide_sparse_features_stay_sparse():
    batch = sn.PolicyEvaluationWrapper(Chain(spaces.Discrete(10**5)), idle, gamma=0.9).collect(6000)
    td = sn.RRTD(10**5, stepsize=0.2, contrast=np.eye(1, 10**5)[0], burn_in=100)
    td.update(*batch)
    assert batch.features.nnz == 6000 and td.interval().estimate == pytest.approx(2.71, abs=1e-3)


def test_one_hot_numbers_composite_spaces_in_row_major_order():
    space = spaces.Tuple([spaces.Discrete(2, start=-1), spaces.MultiDiscrete([2, 3], start=[5, 0])])
    members = [(a, np.array([b, c])) for a in (-1, 0) for b in (5, 6) for c in range(3)]
    assert (sn.OneHot(space)(observations.stack(space, members)).toarray() == np.eye(12)).all()
    with pytest.raises(ValueError, match="observation 4 is outside"):
        sn.OneHot(4)(np.array([0, 4]))


def test_box_feature_maps():
    space, x = spaces.Box(-1, 1, (2,)), np.array([[0.5, -0.25], [0.52, -0.25], [-1, 1]])
    assert sn.Polynomial(space, 2)(x)[0] == pytest.approx([1, 0.5, -0.25, 0.25, -0.125, 0.0625])
    tiles = sn.TileCoding(space, n_tilings=8, n_tiles=4)(x).toarray()
    assert (tiles @ tiles[0])[[0, 2]] == pytest.approx([1, 0]) and tiles[0] @ tiles[1] > 0.8
    cosines = sn.RandomFourier(space, 4096, lengthscale=1.0)(x)[:, 1:]
    assert cosines @ cosines[0] == pytest.approx(np.exp(-((x - x[0]) ** 2).mean(axis=1) / 2), abs=0.06)
    with pytest.raises(ValueError, match="low= and high="):
        sn.TileCoding(spaces.Box(-np.inf, np.inf, (2,)))
    with pytest.raises(ValueError, match="n_tilings"):
        sn.TileCoding(spaces.Box(0, 1, (30,)))


def test_the_wrapper_gives_intervals_at_any_time():
    env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), LAKE_POLICY, gamma=0.99)
    assert quietly(env.result)["start"].status == "too few episodes"
    env.reset(seed=0)
    updates = env.collect(40_000)
    result = env.result()
    assert near(result["start"], 0.542) and result["start"].half_width < 0.03 and result.n_steps == 40_000
    assert result.episodes.returns.tolist() == updates.rewards[updates.ends].tolist()


@pytest.mark.parametrize(("truncation", "value"), [("bootstrap", 9), ("terminal", 0.9 + 0.81)])
def test_its_intervals_follow_its_own_options(truncation, value):
    contrasts = {"start": sn.StartValue(), "length": sn.EpisodeLength()}
    env = sn.PolicyEvaluationWrapper(drift(), idle, gamma=0.9, truncation=truncation, contrasts=contrasts)
    env.collect(300)
    assert [found.estimate for found in quietly(env.result).values()] == pytest.approx([value, 3])


class Walk(Chain):
    """0, 1, 2, 3, 3, and so on. Only the first step pays on average."""

    def step(self, action):
        reward = self.np_random.normal(self.state == 0, 0.5)
        self.state = min(self.state + 1, 3)
        return self.state, reward, False, False, {}


TWO_FEATURES = np.array([[1.0, 0], [1, 1], [0, 1], [0, 1]])


def reset_by_hand_and_by_a_limit(features, **options):
    """The same 6,000 steps twice, in episodes of four."""
    options = {"gamma": 0.9, "contrasts": {"value": sn.StateValue(0)}, **options}
    by_hand = sn.PolicyEvaluationWrapper(Walk(), idle, features, **options)
    for episode in range(1500):
        by_hand.reset(seed=None if episode else 0)
        list(by_hand.stream(4))
    limited = sn.PolicyEvaluationWrapper(gym.wrappers.TimeLimit(Walk(), 4), idle, features, **options)
    limited.reset(seed=0)
    list(limited.stream(6000))
    return by_hand, limited


@pytest.mark.parametrize("features", [TWO_FEATURES, None], ids=["dense", "sparse"])
def test_a_reset_clears_the_eligibility_traces_as_an_end_does(features):
    envs = reset_by_hand_and_by_a_limit(features, design=sn.Design(0.02, 3000, trace_decay=0.9))
    by_hand, limited = (quietly(env.result)["value"] for env in envs)
    assert by_hand.estimate == pytest.approx(limited.estimate, rel=1e-12)
    assert by_hand.half_width == pytest.approx(limited.half_width, rel=1e-9)


def test_a_reset_clears_the_traces_of_the_check_against_the_returns():
    gaps = []
    for env in reset_by_hand_and_by_a_limit(TWO_FEATURES):
        env._watcher.flush()
        env._watcher.accumulators[0].end_pilot()
        (probe,) = env._watcher.data.estimation.estimators["value"].probes
        gaps.append(probe.gap)
    assert gaps[0] == pytest.approx(gaps[1])


def test_episodes_that_a_reset_dropped_are_not_whole_episodes_of_the_pilot():
    by_hand, limited = reset_by_hand_and_by_a_limit(TWO_FEATURES)
    assert by_hand._watcher.data.take_pilot().solution.episodes == 0
    pilot = limited._watcher.data.take_pilot()
    assert pilot.solution.episodes == pilot.steps.size // 4
