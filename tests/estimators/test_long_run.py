"""`LongRunAverage`, against plain sums, the self-normalizer's formula and exact solves."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from endless import LoggedQueue, Queue, admit, admit_batch, evaluated, exact, wrapped
from helpers import Chain, assert_covers, idle, near, quietly
from scipy import signal, stats

import sntd_gym as sn

AVERAGE = {"average": sn.LongRunAverage()}
THREE = AVERAGE | {"a step": sn.LongRunAverage("blocked"), "an arrival": sn.LongRunAverage("blocked", per="arrived")}


def by_wrapper(queue):
    return wrapped(queue, 9000, gamma=None, contrasts=THREE).result()


def by_watch(queue):
    env = sn.watch(queue, contrasts=THREE)
    env.reset(seed=0)
    for _ in range(9000):
        env.step(1)
    return env.result()


def by_pickled_evaluator(queue):
    evaluator = sn.Evaluator(contrasts=THREE)
    queue.reset(seed=0)
    for step in range(9000):
        _, reward, terminated, truncated, info = queue.step(1)
        evaluator.add(reward, terminated, truncated, info=[info])
        if step == 5000:
            evaluator = pickle.loads(pickle.dumps(evaluator))
    return evaluator.result()


def by_our_loop(queue):
    return sn.evaluate_value(queue, admit, n_steps=9000, contrasts=THREE, seed=0)


@pytest.mark.parametrize("way_in", [by_wrapper, by_watch, by_pickled_evaluator, by_our_loop])
def test_it_is_the_plain_mean_or_ratio_of_all_steps(way_in):
    queue = LoggedQueue(0.95)
    result = way_in(queue)
    _, rewards, arrived, blocked = np.transpose(queue.log)
    truth = exact(queue)
    assert (len(rewards), queue.resets) == (9000, 1)
    assert [found.estimate for found in result.values()] == pytest.approx(
        [rewards.mean(), blocked.mean(), blocked.sum() / arrived.sum()], rel=1e-10
    )
    assert near(result["average"], truth.average)
    assert near(result["a step"], truth.blocked_a_step)
    assert near(result["an arrival"], truth.blocked_an_arrival)


def test_the_interval_of_a_ratio_is_self_normalized_by_the_running_ratios():
    queue = LoggedQueue(0.95, room=3)
    found = by_watch(queue)["an arrival"]
    _, _, arrived, blocked = np.transpose(queue.log)
    n = len(arrived)
    ratios = blocked.cumsum() / np.maximum(arrived.cumsum(), 1)
    normalizer = np.sum((np.arange(1, n + 1) * (ratios - ratios[-1])) ** 2) / n**2
    assert found.half_width == pytest.approx(np.sqrt(sn.critical_value(0.95) * normalizer / n), rel=0.005)


def slow_series(seed, n_envs, steps, start):
    """Each env forgets its start by 2% a step, and has the long-run mean 0."""
    noise = np.random.default_rng(seed).normal(size=(steps, n_envs))
    return signal.lfilter([1], [1, -0.98], noise, axis=0, zi=np.full((1, n_envs), start))[0]


def of_rewards(rewards):
    evaluator = sn.Evaluator(rewards.shape[1], contrasts=AVERAGE)
    never = np.zeros(rewards.shape, bool)
    evaluator.add(rewards, never, never)
    return quietly(evaluator.result)


def test_a_start_that_all_envs_share_widens_the_interval():
    rng = np.random.default_rng(0)
    start = 2 * 0.8 ** np.arange(300)[:, None]  # It biases the mean by about five standard errors.
    found = [of_rewards(start + rng.normal(size=(300, 64)))["average"] for _ in range(30)]
    assert [each.status for each in found] == ["ok"] * 30
    assert sum(each.contains(0) for each in found) >= stats.binom.ppf(0.001, 30, 0.95)


def test_the_interval_covers():
    def covers(seed):
        env = sn.garnet(20, laziness=0.8)
        found = evaluated(env, np.zeros(20), n_steps=10_000, n_envs=2, seed=seed, contrasts=AVERAGE)["average"]
        return found.status == "ok" and found.contains(truth)

    chain = sn.garnet(20, laziness=0.8).chain(np.zeros(20))
    truth = np.sum(chain.stationary()[chain.state] * chain.probability * chain.reward)
    assert_covers([covers(seed) for seed in range(300)])


@pytest.mark.parametrize("contrast", [sn.LongRunAverage(), sn.MeanValue()])
def test_many_envs_that_have_not_forgotten_their_start_get_a_status_and_advice_that_works(contrast):
    options = {"env": lambda: Queue(0.95, room=50), "policy": admit_batch, "contrasts": {"x": contrast}}
    found = [evaluated(**options, n_envs=20, seed=seed)["x"] for seed in range(5)]
    assert [each.status for each in found] == ["still drifting"] * 5
    assert "one unbroken run in one env" in found[0].reason
    truth = exact(Queue(0.95, room=50)).average * (100 if contrast.needs_values else 1)
    assert near(evaluated(**options, n_envs=1, n_steps=60_000)["x"], truth)


def test_merging_many_short_runs_does_not_hide_the_bias_of_their_start():
    runs = [of_rewards(slow_series(seed, 1, 4000, start=10.0)) for seed in range(12)]
    assert {run["average"].status for run in runs} == {"ok"}
    assert quietly(sn.merge_results, runs[:2])["average"].status == "ok"
    stored = [sn.Result.from_dict(run.to_dict()) for run in runs]
    assert quietly(sn.merge_results, stored)["average"].status == "still drifting"


def test_many_resets_by_hand_are_many_starts():
    env = sn.PolicyEvaluationWrapper(Queue(0.95), admit, contrasts=AVERAGE)
    for seed in range(100):
        env.reset(seed=seed)
        list(env.stream(100))
    assert quietly(env.result)["average"].status == "still drifting"


def test_envs_that_settle_at_different_levels_get_a_status():
    rng = np.random.default_rng(0)
    assert of_rewards(rng.normal(rng.normal(0, 0.2, 8), size=(2000, 8)))["average"].status == "still drifting"


def test_a_comparison_shares_its_random_numbers():
    def admit_eight(length):
        return int(length < 8)

    options = {"n_steps": 20_000, "seed": 0, "contrasts": THREE}
    difference = sn.compare_policies(lambda: Queue(0.95), admit, admit_eight, **options)
    first, second = exact(Queue(0.95)), exact(Queue(0.95), admit_eight)
    assert near(difference["average"], first.average - second.average)
    assert near(difference["an arrival"], first.blocked_an_arrival - second.blocked_an_arrival)
    assert difference["average"].half_width < evaluated(Queue(0.95), **options)["average"].half_width


def test_episodes_that_end_by_themselves_are_strung_together():
    rewards = np.random.default_rng(0).normal(2, size=3000)
    evaluator = sn.Evaluator(contrasts=AVERAGE)
    evaluator.add(rewards[:, None], np.arange(3000)[:, None] % 7 == 6, np.zeros((3000, 1), bool))
    found = evaluator.result()["average"]
    assert (found.status, found.estimate) == ("ok", pytest.approx(rewards.mean()))


def test_a_key_that_info_lacks_is_named():
    with pytest.raises(ValueError, match=r"info has no 'arivals' .*\['arrived', 'blocked'\]"):
        sn.evaluate_value(Queue(), admit, contrasts={"x": sn.LongRunAverage("blocked", per="arivals")})


@pytest.mark.parametrize("arguments", [{"key": 3}, {"per": ""}])
def test_a_key_that_is_no_text_is_named(arguments):
    with pytest.raises(TypeError, match=f"{next(iter(arguments))} must name an entry of info"):
        sn.LongRunAverage(**arguments)


class NoDemand(gym.Wrapper):
    def step(self, action):
        return *self.env.step(action)[:4], {"demand": 0.0}


def test_a_denominator_that_is_always_zero_is_an_error_unless_that_would_lose_other_rows():
    ratio = {"ratio": sn.LongRunAverage(per="demand")}
    with pytest.raises(ValueError, match="per='demand' adds up to 0 over the 1,000 steps"):
        sn.evaluate_value(NoDemand(Chain()), idle, n_steps=1000, contrasts=ratio)
    with pytest.warns(sn.EvaluationWarning, match="per='demand' adds up to 0"):
        result = sn.evaluate_value(NoDemand(Queue()), admit, n_steps=5000, contrasts=ratio | AVERAGE, seed=0)
    assert [found.status for found in result.values()] == ["no value", "ok"]
