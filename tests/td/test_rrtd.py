import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import LAKE_POLICY, LAKE_VALUES, evaluate, near, quietly
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import sntd_gym as sn
from sntd_gym.td.design import rr_weights


def stream(seed, n=300, d=4):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(n + 1, d)) * (rng.random((n + 1, d)) < 0.6) / 2
    return features[:-1], rng.normal(1, size=n), features[1:], np.where(rng.random(n) < 0.1, 0, 0.9)


def paper(matrices, vectors, stepsize, contrast, nodes=(1, 2), burn_in=0, initial=0.0):
    """Algorithm 1, line by line. Returns the mean and the normalizer over n."""
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, np.eye(len(nodes))[0])
    thetas = [np.zeros(len(vectors[0])) + initial for _ in nodes]
    u = g = h = c = t = 0
    for step, (a, b) in enumerate(zip(matrices, vectors, strict=True)):
        thetas = [theta - k * stepsize * a @ theta + k * stepsize * b for k, theta in zip(nodes, thetas, strict=True)]
        if step >= burn_in:
            t, u = t + 1, u + np.atleast_2d(contrast) @ (weights @ thetas)
            g, h, c = g + np.outer(u, u), h + t * u, c + t**2
    mean = u / t
    return mean, (g - np.outer(h, mean) - np.outer(mean, h) + c * np.outer(mean, mean)) / t**3


def as_linear(features, rewards, next_features, discounts, decay=0.0, ends=None):
    trace, matrices, vectors = 0, [], []
    for t, (now, reward, after, discount) in enumerate(zip(features, rewards, next_features, discounts, strict=True)):
        trace = trace + now
        matrices.append(np.outer(trace, now - discount * after))
        vectors.append(reward * trace)
        trace = trace * decay * discount * (ends is None or not ends[t])
    return np.array(matrices), np.array(vectors)


def assert_matches(found, expected):
    half = (sn.critical_value(0.95) * expected[1].item()) ** 0.5
    assert (found.estimate, found.half_width) == pytest.approx((expected[0].item(), half), rel=1e-9, abs=1e-12)


@given(
    st.integers(0, 999),
    st.lists(st.integers(0, 300), max_size=6),
    st.sampled_from([(1,), (1, 2), (1, 2, 3.5)]),
    st.integers(0, 100),
    st.sampled_from([0.0, 0.7]),
)
@pytest.mark.filterwarnings("ignore:still drifting")
def test_matches_the_paper_however_the_stream_is_cut_or_stored(seed, cuts, nodes, burn_in, decay):
    data, rng = stream(seed), np.random.default_rng(seed)
    contrast, initial, ends = rng.normal(size=4), rng.normal(size=4), rng.random(300) < 0.05
    options = {"stepsize": 0.03, "contrast": contrast, "nodes": nodes, "burn_in": burn_in, "initial": initial}
    td = sn.RRTD(4, trace_decay=decay, **options)
    for i, part in enumerate(np.split(np.arange(300), sorted(cuts))):
        now, rewards, after, discounts = (column[part] for column in data)
        store = sparse.csr_array if (seed + i) % 2 else np.asarray
        td.update(store(now), rewards, store(after), discounts, ends=ends[part])
        td = pickle.loads(pickle.dumps(td))
    assert_matches(td.interval(), paper(*as_linear(*data, decay, ends), **options))


def test_general_streams_and_many_contrasts_in_one_pass():
    rng = np.random.default_rng(0)
    matrices, vectors = np.eye(3) + rng.uniform(-1, 1, (500, 3, 3)), rng.uniform(size=(500, 3))
    contrasts = {"one": [1, 0, 2], "joint": np.eye(3)[:2]}
    td = sn.RRTD(3, stepsize=0.1, contrast=contrasts)
    td.update_linear(matrices, vectors)
    assert_matches(td.intervals()["one"], paper(matrices, vectors, 0.1, contrasts["one"]))
    mean, variance = paper(matrices, vectors, 0.1, contrasts["joint"])
    assert td.intervals()["joint"].test([0, 0]).statistic == pytest.approx(mean @ np.linalg.solve(variance, mean))


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_a_matrix_contrast_agrees_with_the_general_stream(store):
    now, rewards, after, discounts = stream(1, n=40_000)
    a, b = (sn.RRTD(4, stepsize=0.05, contrast=np.eye(4)[:3]) for _ in range(2))
    a.update(store(now), rewards, store(after), discounts)
    b.update_linear(*as_linear(now, rewards, after, discounts))
    assert a.interval().test(np.zeros(3)).statistic == pytest.approx(b.interval().test(np.zeros(3)).statistic, rel=1e-8)
    assert a.iterates == pytest.approx(b.iterates)


@given(st.integers(0, 999), st.floats(1e-3, 1e3), st.floats(-100, 100))
@pytest.mark.filterwarnings("ignore:still drifting")
def test_an_affine_change_of_reward_moves_the_interval_with_it(seed, scale, shift):
    rng = np.random.default_rng(seed)
    features, rewards = np.eye(3)[rng.integers(3, size=301)], rng.normal(size=300)
    a = sn.RRTD(3, stepsize=0.1, contrast=[1, 0, 0])
    b = sn.RRTD(3, stepsize=0.1, contrast=[1, 0, 0], initial=np.full(3, shift / 0.1))
    a.update(features[:-1], rewards, features[1:], 0.9)
    b.update(features[:-1], scale * rewards + shift, features[1:], 0.9)
    assert b.interval().estimate == pytest.approx(scale * a.interval().estimate + shift / 0.1, abs=1e-7)
    assert b.interval().half_width == pytest.approx(scale * a.interval().half_width, rel=1e-5)


def test_weights():
    assert rr_weights((1, 2))[1].tolist() == [2, -1]
    assert rr_weights((1, 2, 3), (3, -3, 1))[2] == 2
    assert rr_weights((1, 2, 3), (1.5, 0, -0.5))[2] == 1
    with pytest.raises(ValueError, match="weights must satisfy"):
        rr_weights((1, 2), (0.5, 0.5))


@pytest.mark.parametrize("n", [60, 5000])
def test_divergence_is_reported_before_and_after_overflow(n):
    td = sn.RRTD(4, stepsize=20.0, contrast=np.ones(4))
    td.update(*stream(0, n))
    with pytest.warns(sn.EvaluationWarning, match="smaller stepsize"):
        found = td.interval()
    assert found.status == "diverged" and np.isnan([found.estimate, found.low]).all()


@pytest.mark.parametrize("n", [50, 5000])
@pytest.mark.parametrize("column", range(4))
@pytest.mark.filterwarnings("ignore:still drifting")
def test_a_refused_batch_loses_nothing(n, column):
    td, bad = sn.RRTD(4, stepsize=0.05, contrast=np.ones(4)), [each.copy() for each in stream(1, n)]
    td.update(*stream(0))
    before = td.interval()
    bad[column][-1] = np.nan
    with pytest.raises(ValueError, match=["^features", "rewards", "next_features", "discounts"][column]):
        td.update(*bad)
    assert td.interval() == before and td.n_steps == 300


def test_horizon_indexed_stepsizes_and_their_window():
    td = sn.RRTD(4, stepsize=sn.HorizonIndexed(0.4, 1 / 3), contrast=np.ones(4), horizon=1000)
    td.update(*stream(0, 1000))
    assert td.stepsize == pytest.approx(0.04) and td.interval().target == "projected"
    assert sn.Design(sn.HorizonIndexed(1, 0.2), nodes=(1, 2, 3)).resolve(100)[1] == "projected"
    assert sn.Design(sn.HorizonIndexed(1, 0.6), burn_in=10).resolve(100)[1] == "projected"
    for exponent in (0.25, 0.5):
        with pytest.warns(sn.EvaluationWarning, match=r"rate window \(0.25, 0.5\)"):
            assert sn.Design(sn.HorizonIndexed(1, exponent)).resolve(100)[1] == "stationary"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stepsize": 0}, "stepsize"),
        ({"nodes": (1, 1)}, "distinct"),
        ({"contrast": [1, 2]}, r"shape \(4,\)"),
        ({"n_features": 10**10}, "n_features"),
        ({"initial": [0]}, "initial"),
        ({"burn_in": -1}, "burn_in"),
        ({"stepsize": sn.HorizonIndexed(1, 0.3)}, "horizon="),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        sn.RRTD(**{"n_features": 4, "stepsize": 0.1, "contrast": np.ones(4), **changes})


def lake_updates(n, seed):
    env = sn.PolicyEvaluationWrapper(gym.make("FrozenLake-v1"), LAKE_POLICY, gamma=0.99)
    env.reset(seed=seed)
    return env.collect(n)


@pytest.mark.parametrize("seed", range(10))
def test_it_says_that_it_has_not_forgotten_its_start_and_keeps_its_numbers(seed):
    updates, td = lake_updates(5000, seed), sn.RRTD(16, stepsize=0.05, contrast=np.eye(16)[0])
    td.update(*updates)
    with pytest.warns(sn.EvaluationWarning, match="not yet forgotten.*burn_in"):
        found = td.interval()
    thetas, series = np.zeros((2, 16)), sn.SelfNormalizer()
    for now, reward, after, discount in zip(*updates, strict=True):
        thetas += np.outer([0.05, 0.1] * (reward + thetas @ (discount * after - now)), now)
        series.update([2 * thetas[0, 0] - thetas[1, 0]])
    assert (found.status, found.method) == ("still drifting", "rr-td") and not found.contains(0.5455)
    assert (found.low, found.high) == pytest.approx((series.interval().low, series.interval().high))


def test_a_start_that_is_forgotten_is_ok_also_with_terminal_states_in_the_contrast():
    contrasts = {"start": np.eye(16)[0], "all": np.ones(16) / 16, "gain": np.eye(16)[14] - np.eye(16)[0]}
    truths = [LAKE_VALUES[0], np.mean(LAKE_VALUES), LAKE_VALUES[14] - LAKE_VALUES[0]]
    td = sn.RRTD(16, stepsize=0.1, contrast=contrasts, burn_in=20_000)
    td.update(*lake_updates(60_000, 0))
    assert all(map(near, td.intervals().values(), truths))


def test_a_linear_recursion_and_a_design_notice_it_too():
    td = sn.RRTD(1, stepsize=1e-4, contrast=[1.0], nodes=(1,))
    td.update_linear(np.ones((2000, 1, 1)), np.random.default_rng(0).normal(1, 1, (2000, 1)))
    assert (quietly(td.interval).status, quietly(td.interval).method) == ("still drifting", "td")
    options = {"gamma": 0.99, "n_steps": 20_000, "contrasts": {"state": sn.StateValue(0)}}
    found = evaluate("FrozenLake-v1", LAKE_POLICY, design=sn.Design(0.01), **options)["state"]
    assert found.status == "still drifting" and "forgotten" in found.reason
