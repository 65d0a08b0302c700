"""The control variate for the start."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import Chain, Counting, assert_band_holds, assert_calibrated, evaluate, near
from scipy import stats
from studies import tasks

import sntd_gym as sn
from sntd_gym.estimators.control import Control


class Goal(Chain):
    """Ten steps, each of which pays `pull` times the squared distance to a random goal, plus noise."""

    def __init__(self, pull=1.0):
        super().__init__(gym.spaces.Box(-1, 1, (2,), np.float64))
        self.pull = pull

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        self.goal, self.state = self.np_random.uniform(-1, 1, 2), 0
        return self.goal, {}

    def step(self, action):
        self.state += 1
        return (
            self.goal,
            self.pull * (self.goal @ self.goal) + self.np_random.normal(0, 0.2),
            self.state == 10,
            False,
            {},
        )


def t_half_width(result):
    return 1.96 * stats.sem(result.episodes.returns)


def test_random_goals_need_a_fraction_of_the_steps_and_stay_covered():
    results = [evaluate(Goal, n_envs=4, seed=seed) for seed in range(60)]
    assert_calibrated([result["episode_return"] for result in results], 20 / 3)
    assert_calibrated([result["start"] for result in results], 2 / 3 * (1 - 0.9**10) / 0.1)
    assert np.mean([result["episode_return"].half_width / t_half_width(result) for result in results]) < 0.45


def test_an_episodes_own_rewards_have_no_part_in_its_adjustment(monkeypatch):
    """That is what keeps the estimate unbiased."""
    fit, offsets = Control.fit, []

    def noting(self, *arguments):
        adjusted = fit(self, *arguments)
        offsets.append(self.offsets[:100, 0].copy())
        return adjusted

    class Bonus(Goal):
        """It pays more in the one episode that has this goal."""

        def step(self, action):
            seen, reward, *rest = super().step(action)
            goals.append(self.goal[0])
            return seen, reward + 0.05 * (self.goal[0] == lucky), *rest

    monkeypatch.setattr(Control, "fit", noting)
    goals, lucky = [], None
    evaluate(Bonus, n_envs=2, contrasts={"x": sn.EpisodeReturn()})
    lucky = goals[-500]
    evaluate(Bonus, n_envs=2, contrasts={"x": sn.EpisodeReturn()})
    # Only the lucky episode's own fold is fitted without it.
    same = np.flatnonzero(np.isclose(*offsets, rtol=0, atol=1e-12))
    assert len(same) == 10 and set(np.diff(same)) == {10}


def test_a_critic_that_is_wrong_does_no_harm(monkeypatch):
    monkeypatch.setattr(sn.rollouts.policies.FunctionActor, "critic", lambda self, batch: 1e6 * np.exp(5 * batch[:, 0]))
    errors = [evaluate(Goal, n_envs=4, seed=seed)["episode_return"].estimate - 20 / 3 for seed in range(30)]
    assert abs(np.mean(errors)) < 3.3 * stats.sem(errors) < 0.1


def test_extra_resets_are_recorded_and_made_only_where_they_pay():
    log = []
    result = evaluate(lambda: Counting(Goal(), log), n_envs=4)
    assert (
        0 <= log.count("reset") - result.episodes.count - result.design.extra_resets < 20 < result.design.extra_resets
    )
    assert "control variate" in result.design.methods["episode_return"]
    assert result["episode_return"].estimate != pytest.approx(result.episodes.returns.mean())
    assert "not the plain mean of result.episodes" in " ".join(str(result).split())
    for env in (lambda: Goal(0), gym.vector.SyncVectorEnv([Goal] * 4)):
        result = evaluate(env, n_envs=4)
        assert result.design.extra_resets == 0
        assert "plain mean" not in str(result)
        assert result["episode_return"].estimate == pytest.approx(result.episodes.returns.mean())


def test_a_table_with_many_starts_gains_past_the_fit_and_across_a_checkpoint(tmp_path):
    taxi = tasks.finite_task("Taxi", tasks.TAXI, 0)
    options = {"gamma": tasks.GAMMA, "n_steps": 150_000, "checkpoint": tmp_path / "run.npz"}
    result, again = (evaluate(taxi.env, taxi.policy, **options) for _ in range(2))
    assert near(result["start"], taxi.truth) and near(result["episode_return"], 7.93) and again == result
    assert result["episode_return"].half_width < 0.4 * t_half_width(result)


def test_a_band_keeps_one_series():
    paths = [evaluate(Goal, n_envs=2, n_steps=4000, band=True, seed=seed).path for seed in range(30)]
    assert_band_holds(paths, "episode_return", 20 / 3)
    assert all(path[0].design.extra_resets > 0 for path in paths)


@pytest.mark.parametrize("chance", [0.1, 0.002])
def test_observations_without_features_cost_only_the_control_variate(chance):
    class Blinded(Goal):
        def step(self, action):
            seen, *rest = super().step(action)
            return seen * (np.inf if self.np_random.random() < chance else 1), *rest

    result = evaluate(Blinded, n_envs=2, contrasts={"x": sn.EpisodeReturn()})
    assert near(result["x"], 20 / 3) and result.design.extra_resets == 0
