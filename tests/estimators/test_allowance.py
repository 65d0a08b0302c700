"""The allowance for an episode that has not been seen, against its formula in docs/method.md."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import Chain, by_episodes, evaluate, idle, plain_loop, quietly
from models import tiny
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

import sntd_gym as sn

UNSEEN = np.log(20) / 2
RETURN = {"x": sn.EpisodeReturn()}
STEADY = 100 + np.tile([-1.0, 1, 1, -1], 5)


def balance(observation):
    return int(observation[2] + observation[3] / 2 > 0)


def solved(low=500 * (1 - UNSEEN / 21), high=500):
    return "ok", pytest.approx(low), pytest.approx(high)


def shown(found):
    return found.status, found.low, found.high


class Shuffled(Chain):
    """Always three steps of this reward, from a random first observation."""

    def reset(self, **arguments):
        super().reset(**arguments)
        return int(self.np_random.integers(4)), {}


@pytest.mark.parametrize("lanes", [1, 20])
def test_a_solved_task_gets_an_interval(lanes):
    policy = balance if lanes == 1 else sn.BatchPolicy(lambda batch: list(map(balance, batch)))
    result = by_episodes("CartPole-v1", 20, policy, n_envs=lanes)
    assert shown(result["episode_return"]) == solved()
    assert result["start"].status == "ok" and result["start"].low == pytest.approx(10 * (1 - UNSEEN / 21))


def test_in_every_way_in():
    expected = solved(3 * (1 - UNSEEN / 21), 3)
    plain_loop(env := sn.watch(Shuffled()), idle, 20)
    assert shown(env.result()["episode_return"]) == expected
    (env := sn.watch(gym.vector.SyncVectorEnv([Shuffled] * 2))).reset(seed=0)
    for _ in range(40):
        env.step([0, 0])
    assert shown(env.result()["episode_return"]) == expected
    callback = sn.EvalCallback(make_vec_env(Shuffled, seed=0), n_eval_episodes=20, eval_freq=32, verbose=0)
    tiny(PPO, Shuffled(), n_steps=32, batch_size=32, n_epochs=1).learn(32, callback=callback)
    assert shown(callback.history[0]["episode_return"]) == expected
    evaluator = sn.Evaluator(20)
    evaluator.add(np.full(20, 3), np.ones(20), np.zeros(20), observations=np.arange(20.0))
    assert shown(evaluator.result()["episode_return"]) == expected
    assert shown(sn.evaluate_episodes({"r": [3] * 20, "l": [5, 6] * 10})["episode_return"]) == expected


def test_a_replay_gets_none():
    fixed = {"reset_options": {"low": 0.01, "high": 0.01}}
    assert by_episodes("CartPole-v1", 6, balance, **fixed)["episode_return"].status == "no variation"
    plain_loop(env := sn.watch(Chain()), idle, 20)
    for result in (quietly(env.result), quietly(sn.evaluate_episodes, [500] * 20), evaluate(Chain)):
        assert result["episode_return"].status == "no variation"


def test_nothing_to_lose_is_no_interval_and_a_cost_may_also_shrink():
    assert by_episodes(Shuffled(reward=0.0), 20)["episode_return"].status == "no variation"
    assert by_episodes(Shuffled(), 20, unseen_failure=False)["episode_return"].status == "no variation"
    assert by_episodes(Shuffled(), 4)["episode_return"].status == "too few episodes"
    found = by_episodes(Shuffled(reward=-1.0), 20)["episode_return"]
    assert shown(found) == solved(-3 * (1 + UNSEEN / 21), -3 * (1 - UNSEEN / 21))


def test_a_resumed_run_knows_that_its_episodes_differed(tmp_path):
    options = {"contrasts": RETURN, "checkpoint": tmp_path / "run.npz"}
    assert by_episodes(Shuffled, 20, **options) == by_episodes(Shuffled, 20, **options)


@pytest.mark.parametrize("shift", [0, 1000, -100, -5000])
def test_with_a_failures_worth_the_width_does_not_depend_on_zero(shift):
    found = sn.evaluate_episodes(STEADY + shift, contrasts={"x": sn.EpisodeReturn(failure=40 + shift)})["x"]
    assert found.estimate - found.low == pytest.approx(UNSEEN * 60 / 21)
    assert found.high - found.estimate == pytest.approx(stats.t.ppf(0.975, 19) * stats.sem(STEADY))


@pytest.mark.parametrize("shift", [0, 1000, -1000])
def test_nor_does_the_reach_toward_an_episode_that_lasts(shift):
    class Bonus(gym.Wrapper):
        def step(self, action):
            seen, reward, terminated, truncated, info = self.env.step(action)
            return seen, reward + shift * (terminated or truncated), terminated, truncated, info

    contrasts = {"x": sn.EpisodeReturn(failure=shift)}
    found = by_episodes(Bonus(gym.make("CartPole-v1")), 20, lambda x: int(x[2] > 0), contrasts=contrasts)["x"]
    assert found.high - found.estimate == pytest.approx(UNSEEN * 2 * (found.estimate - shift) / 21)


def test_a_failure_no_worse_than_an_episode_seen_adds_nothing():
    found = sn.evaluate_episodes(STEADY, contrasts={"x": sn.EpisodeReturn(failure=99.5)})["x"]
    assert (found.low, found.high) == pytest.approx(stats.ttest_1samp(STEADY, 0).confidence_interval())
    with pytest.raises(ValueError, match="Pass one of them"):
        sn.EpisodeReturn(bounds=(0, 1), failure=0)


def test_a_comparison_allows_for_a_failure_on_either_side():
    paired = sn.evaluate_episodes(STEADY, baseline=2 * STEADY[::-1], paired=True)["episode_return"]
    unpaired = sn.evaluate_episodes(STEADY, baseline=2 * STEADY)["episode_return"]
    for found in (paired, unpaired):
        assert found.low == pytest.approx(-100 - UNSEEN * np.hypot(100, 2) / 21)
        assert found.high == pytest.approx(-100 + UNSEEN * np.hypot(1, 200) / 21)
    found = sn.compare_policies((Shuffled(), Shuffled(reward=2.0)), idle, idle, n_episodes=20, contrasts=RETURN)["x"]
    assert shown(found) == solved(-3 - UNSEEN * 3 / 21, -3 + UNSEEN * 6 / 21)


def test_merged_runs_have_the_interval_of_all_their_episodes():
    returns = 100 + np.random.default_rng(0).exponential(size=45)
    for sample in (
        returns,
        (returns - 100) ** 3 - 3,
    ):  # The allowance sets the first one's bound, and skew the other's.
        merged = sn.merge_results(map(sn.evaluate_episodes, np.split(sample, [10, 30])))["episode_return"]
        whole = sn.evaluate_episodes(sample)["episode_return"]
        assert (merged.estimate, merged.high) == pytest.approx((whole.estimate, whole.high))
        assert merged.low == pytest.approx(whole.low, rel=1e-3)
    parts = [by_episodes(Shuffled, 10, contrasts=RETURN, seed=seed) for seed in range(2)]
    assert shown(sn.merge_results(parts)["x"]) == solved(3 * (1 - UNSEEN / 21), 3)


def test_the_printed_result_says_where_the_allowance_sets_a_bound():
    result = sn.evaluate_episodes(STEADY)
    line = (
        "episode_return: widened from [99.52, 100.48] in case a rare episode was missed. More episodes narrow it. "
        "So may EpisodeReturn(failure=), the return of a failed episode."
    )
    assert line in " ".join(str(result).split()) and line in result._repr_html_()
    assert "widened" not in str(sn.evaluate_episodes(STEADY - 100))
    assert "in case a failed or a lucky seed was missed" in str(sn.across_seeds([99, 100, 101]))


NOISE = np.random.default_rng(0).normal(size=20)


@pytest.mark.parametrize("splits", [range(1, 20), range(2, 20, 2), [1, 13]], ids=["ones", "twos", "uneven"])
@pytest.mark.parametrize(
    ("column", "values", "contrast"),
    [
        ("return", 10 + NOISE, sn.EpisodeReturn(failure=-1000)),
        ("return", np.full(20, 500.0), sn.EpisodeReturn(failure=9)),
        ("return", np.repeat(10 + NOISE[:10], 2), sn.EpisodeReturn(failure=-1000)),
        ("return", NOISE - 100, sn.EpisodeReturn()),
        ("cost", 10 + NOISE, sn.EpisodeMetric("cost")),
        ("length", np.array([1, 1, 2, 1, 1] * 4) + (NOISE > 1), sn.EpisodeLength()),
    ],
    ids=["failure", "solved", "alike in pairs", "negative", "cost", "length"],
)
def test_merged_runs_allow_for_just_what_one_run_would(column, values, contrast, splits):
    def evaluated(part):
        return quietly(sn.evaluate_episodes, {column: part}, contrasts={"x": contrast})

    stored = [sn.Result.from_dict(evaluated(part).to_dict()) for part in np.split(values, splits)]
    merged = sn.merge_results(stored)["x"]
    whole = evaluated(values)["x"]
    assert merged.status == whole.status == "ok"
    assert (merged.low, merged.high) == pytest.approx((whole.low, whole.high))


def test_merged_runs_allow_for_an_episode_that_lasts_though_each_is_too_short_to_show_it():
    def watched(seeds):
        env = sn.watch(gym.make("CartPole-v1"))
        for seed in seeds:
            plain_loop(env, lambda observation: int(observation[2] > 0), 1, seed)
        return quietly(env.result)

    merged = sn.merge_results(map(watched, np.arange(24).reshape(8, 3).tolist()))["episode_return"]
    whole = watched(range(24))["episode_return"]
    assert whole.high == pytest.approx(whole.estimate * (1 + 2 * UNSEEN / 25))
    assert (merged.low, merged.high) == pytest.approx((whole.low, whole.high))


def test_merging_adds_no_allowance_that_was_turned_off():
    def evaluated(seed):
        return by_episodes("CartPole-v1", 1, contrasts=RETURN, unseen_failure=False, seed=seed)

    assert sn.merge_results(map(evaluated, range(10)))["x"]._evidence.allowance == 0
