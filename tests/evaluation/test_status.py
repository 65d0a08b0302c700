"""Each way in which an interval can be untrustworthy is named, with its remedy."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import (
    BOX,
    LAKE_POLICY,
    Autoregression,
    Chain,
    Endless,
    as_vector,
    evaluate,
    idle,
    lake,
    near,
)
from studies.controllers import Balancer

import sntd_gym as sn


def flagged(status, remedy, env, policy=idle, contrast=None, **options):
    with pytest.warns(sn.EvaluationWarning, match=remedy):
        options = {"gamma": 0.99, "n_steps": 20_000, "seed": 0, **options}
        found = sn.evaluate_value(
            env, policy, contrasts={"x": sn.StartValue() if contrast is None else contrast}, **options
        )["x"]
    assert found.status == status
    return found


def test_a_goal_never_reached_is_no_confident_zero():
    found = flagged("no variation", "run more steps", "FrozenLake-v1", [0] * 16, n_steps=3000)
    assert found.estimate == 0 and np.isnan(found.low) and np.isnan(found.high)


def test_too_few_episodes():
    flagged("too few episodes", r"Run about [\d,]+ steps", "Pendulum-v1", lambda x: [0.0], n_steps=900)


def test_states_that_are_unvisited_or_rarely_visited():
    assert np.isnan(flagged("state never visited", "terminal", lake(), LAKE_POLICY, sn.StateValue(5)).estimate)
    flagged("too few visits", "Run about", lake(), LAKE_POLICY, sn.StateValue(6), n_steps=1000)
    flagged("state never visited", "visits", Autoregression, contrast=sn.StateValue([50.0]), n_steps=4000)
    flagged("state never visited", "visits", lake(), LAKE_POLICY, sn.StateValue(5), design=sn.Design(0.1))


def test_rare_events():
    class Jackpot(Chain):
        steps = 0

        def step(self, action):
            self.steps += 1
            return 3, self.np_random.normal() + 1000 * (self.steps == 700), True, False, {}

    flagged("rare events", "unusual outcomes", Jackpot, contrast=sn.MeanValue(), n_steps=1000)
    found = evaluate(Jackpot, n_steps=1000)["start"]  # A mean of episodes allows for it in its width.
    assert found.status == "ok" and found.high - found.estimate > 1.2 * (found.estimate - found.low)


def test_the_plain_algorithm_says_when_it_drifts_or_diverges():
    flagged("still drifting", "stepsize", lake(), LAKE_POLICY, design=sn.Design(0.002))
    flagged("still drifting", "stepsize", lake(), LAKE_POLICY, design=sn.Design(0.5), n_envs=20)
    found = flagged(
        "diverged", "smaller stepsize", lake(), LAKE_POLICY, design=sn.Design(0.5), features=lambda s: [s + 9.0]
    )
    assert np.isnan(found.estimate)


def test_redundant_rows_fail_the_rank_check():
    region = flagged("rank check failed", "redundant", lake(), LAKE_POLICY, np.eye(16)[[0, 0]])
    assert not region.contains(region.estimate)
    flagged("rank check failed", "No step tells", lake(), LAKE_POLICY, np.array([1.0, -1.0]), features=np.ones((16, 2)))


@pytest.mark.parametrize(("contrast", "design"), [(sn.StateValue(14), None), (sn.StartValue(), sn.Design(0.01, 5000))])
def test_returns_that_contradict_a_projection(contrast, design):
    table = np.column_stack([np.ones(16), np.arange(16) == 0]) * [1, contrast != sn.StartValue()]
    table[0, 0] = 0.2
    flagged(
        "features too poor", "richer", lake(), LAKE_POLICY, contrast, features=table, design=design, n_steps=100_000
    )


@pytest.mark.filterwarnings("ignore:This runs on one env")
def test_linear_features_are_too_poor_for_cartpole():
    options = {"features": lambda x: np.append(x, 1), "n_steps": 100_000}
    flagged("features too poor", "richer", "CartPole-v1", Balancer(), sn.StateValue(np.zeros(4)), **options)


def test_a_fixed_start_that_never_recurs_is_a_projection_at_best():
    contrasts = {"start": sn.StartValue(), "return": sn.EpisodeReturn()}
    result = evaluate(Endless(BOX, as_vector), contrasts=contrasts, n_envs=2)  # Only extra resets show it fixed.
    assert (result["start"].estimate, result["start"].target) == (pytest.approx(9), "projected")
    assert result["return"].status == "too few episodes"


def test_a_time_limit_that_hides_growing_rewards():
    class Growing(Chain):
        def step(self, action):
            self.state += 1
            return as_vector(0), self.state + self.np_random.normal(), False, self.state == 40, {}

    flagged("time limit too short", 'truncation="terminal"', lambda: Growing(BOX, as_vector), n_steps=2900)
    found = evaluate(lambda: Growing(BOX, as_vector), truncation="terminal")["start"]
    assert near(found, np.arange(1, 41) @ 0.9 ** np.arange(40)) and found.target == "value"


def test_an_episode_that_gets_stuck():
    moves = np.array([[[0, 0.01, 0.99]], [[0, 1, 0]], [[0, 0, 1]]])
    mdp = sn.FiniteMDP.from_arrays(moves, np.random.default_rng(0).random((3, 1, 3)), terminal_states=[2])
    flagged("too few episodes", "still running", mdp, [0] * 3, sn.EpisodeReturn())


def test_lanes_that_repeat_each_other():
    class Scripted(Chain):
        script, steps = np.random.default_rng(0).normal(size=20_000), 0

        def step(self, action):
            self.steps += 1
            return 0, self.script[self.steps], False, False, {}

    env = gym.vector.SyncVectorEnv([Scripted] * 4)
    assert np.isnan(flagged("identical lanes", "np_random", env, contrast=sn.MeanValue(), n_steps=4000).low)


def test_state_that_outlives_a_reset():
    class Weather(Chain):
        wind = 0.0

        def step(self, action):
            self.wind = 0.9 * self.wind + self.np_random.normal()
            return 3, self.wind, True, False, {}

    flagged("episodes not independent", "reset", Weather, n_steps=8000)


def test_hidden_state_is_not_taken_for_a_true_state_value():
    class Coin(Chain):
        """The first step tosses a coin that the observation hides and that decides every later reward."""

        def step(self, action):
            self.heads = self.np_random.random() < 0.5 if self.state == 0 else self.heads
            self.state += 1
            return 1, float(self.heads), self.state == (20 if self.heads else 2), False, {}

    contrasts = {"start": sn.StartValue(), "one": sn.StateValue(1)}
    result = evaluate(lambda: Coin(spaces.Discrete(2)), contrasts=contrasts, n_steps=20_000)
    assert near(result["start"], 5 * (1 - 0.9**20)) and result["one"].target == "projected"


def test_a_start_that_cannot_be_sampled_again_is_not_trusted():
    result = evaluate(Autoregression, contrasts={"start": sn.StartValue(), "return": sn.EpisodeReturn()})
    assert result["start"].status == "too few episodes" and "continuing=True" in result["start"].reason


def test_wrappers_that_change_the_rewards_meaning():
    with pytest.warns(sn.EvaluationWarning, match="clipped"):
        sn.evaluate_value(gym.wrappers.ClipReward(lake(), 0, 0.5), LAKE_POLICY, gamma=0.9, n_steps=5000, seed=0)
