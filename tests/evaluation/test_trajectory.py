"""`evaluate_trajectory`, against the wrapper on the same steps and against exact values."""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from endless import LoggedQueue, Queue, exact, wrapped
from helpers import LAKE_POLICY, Autoregression, idle, near, quietly

import sntd_gym as sn

TRUTH = exact(Queue(0.95))
ROWS = {
    "average": sn.LongRunAverage(),
    "blocked": sn.LongRunAverage("blocked", per="arrived"),
    **sn.state_values(range(11), relative_to=0),
}


def logged(steps, **options):
    """The wrapper's result, its steps as a table, and the state that the last one reached."""
    queue = LoggedQueue(0.95)
    result = quietly(wrapped(queue, steps, **options).result)
    return result, pd.DataFrame(queue.log, columns=["state", "reward", "arrived", "blocked"]), queue.length


def numbers(result):
    return [number for found in result.values() for number in (found.estimate, found.low, found.high)]


@pytest.mark.parametrize("contrasts", [None, ROWS], ids=["default", "value function"])
@pytest.mark.parametrize("steps", [3000, 40_000])
def test_it_gives_what_the_wrapper_gave_on_the_same_steps(steps, contrasts):
    expected, log, last = logged(steps, contrasts=contrasts)
    result = quietly(
        sn.evaluate_trajectory, log["reward"], [*log["state"], last], info=log, gamma=0.99, contrasts=contrasts
    )
    assert [(name, found.status) for name, found in result.items()] == [
        (name, found.status) for name, found in expected.items()
    ]
    assert numbers(result) == pytest.approx(numbers(expected), nan_ok=True)


def test_rewards_alone_give_their_average_without_a_warning():
    _, log, _ = logged(20_000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = sn.evaluate_trajectory(log["reward"].tolist())["average_reward"]
    assert found.estimate == pytest.approx(log["reward"].mean())
    assert near(found, TRUTH.average)


def test_without_the_last_observation_the_average_still_counts_every_step():
    _, log, _ = logged(20_000)
    result = sn.evaluate_trajectory(log["reward"], log["state"], gamma=0.99)
    shorter = sn.evaluate_trajectory(log["reward"][:-1], log["state"], gamma=0.99)
    assert result.n_steps == 20_000
    assert result["average_reward"].estimate == pytest.approx(log["reward"].mean(), rel=1e-12)
    assert result["td_start"] == shorter["td_start"]


@pytest.mark.parametrize(
    ("encode", "state"),
    [
        (lambda states: states.astype(float), 7),
        (lambda states: states - 1000, -993),
        (lambda states: np.column_stack([states // 4, states % 4]), [1, 3]),
        (lambda states: pd.DataFrame({"a": states // 4, "b": states % 4 * 1.0}), (1, 3)),
    ],
)
def test_whole_numbers_are_finite_states(encode, state):
    _, log, _ = logged(20_000)
    contrasts = {"seen": sn.StateValue(state), "unseen": sn.StateValue(np.add(state, 20))}
    result = quietly(sn.evaluate_trajectory, log["reward"], encode(log["state"]), gamma=0.99, contrasts=contrasts)
    assert result["seen"].target == "value"
    assert near(result["seen"], TRUTH.values[7])
    assert result["unseen"].status == "state never visited"


@pytest.mark.parametrize("features", [None, lambda observation: np.append(1.0, observation)])
@pytest.mark.parametrize("as_column", [np.array, np.ravel])
def test_other_numbers_are_places(as_column, features):
    env = wrapped(Autoregression(), 0, idle)
    steps = list(env.stream(20_000))
    observations = as_column([step.observation for step in steps])
    options = {
        "gamma": 0.9,
        "features": features,
        "contrasts": {"slope": sn.ValueDifference(*as_column([[1.0], [0.0]]))},
    }
    found = sn.evaluate_trajectory([step.reward for step in steps], observations, **options)["slope"]
    assert found.target == "projected"
    assert found.estimate == pytest.approx(1 / (1 - 0.8 * 0.9), rel=0.1)


def lake_log(limit):
    env = sn.watch(gym.make("FrozenLake-v1", max_episode_steps=limit), gamma=0.9)
    rows = []
    state, _ = env.reset(seed=0)
    for _ in range(10_000):
        reached, reward, terminated, truncated, _ = env.step(LAKE_POLICY[state])
        rows.append((state, reward, terminated, truncated))
        state = env.reset()[0] if terminated or truncated else reached
    return quietly(env.result), *map(np.array, zip(*rows, strict=True))


def test_episodes_in_a_log_give_the_usual_rows():
    expected, states, rewards, terminated, truncated = lake_log(10_000)
    result = sn.evaluate_trajectory(rewards, states, terminated=terminated, truncated=truncated, gamma=0.9)
    assert list(result) == ["start", "episode_return"]
    assert result.episodes == expected.episodes
    assert [found.estimate for found in result.values()] == pytest.approx(
        [found.estimate for found in expected.values()]
    )


def test_the_next_episodes_start_is_not_taken_for_where_a_cut_one_ended():
    _, states, rewards, terminated, truncated = lake_log(10)
    result = quietly(sn.evaluate_trajectory, rewards, states, terminated=terminated, truncated=truncated, gamma=0.9)
    assert result["start"].status == "final observation lost"


def test_infos_may_be_a_list_of_dicts_in_which_only_a_last_step_has_its_success():
    infos = [{"cost": 1.0}, {"cost": 2.0, "is_success": True}, {"cost": 4.0}, {"cost": 0.0, "is_success": False}] * 10
    contrasts = {"cost": sn.EpisodeMetric("cost"), "won": sn.SuccessRate()}
    result = sn.evaluate_trajectory(np.ones(40), terminated=[False, True] * 20, info=infos, contrasts=contrasts)
    assert (result["cost"].estimate, result["won"].estimate) == (3.5, 0.5)


COST = {"contrasts": {"x": sn.LongRunAverage("cost")}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observations": np.zeros(12)}, r"observations has shape \(12,\), but rewards has 10 rows"),
        ({"terminated": np.zeros(9)}, "terminated has 9 rows, but rewards has 10"),
        ({"truncated": np.arange(10)}, "truncated must be true or false at each step, got 2"),
        ({"info": {"cost": np.zeros(11)}, **COST}, r"info\['cost'\] has 11 rows, but rewards has 10"),
        ({"info": {"price": np.zeros(10)}, **COST}, r"info has no 'cost', but only \['price'\]"),
        ({"info": [{"cost": 1}] * 9 + [{}], **COST}, r"info\['cost'\] is nan in row 9"),
        ({"info": {"n": np.zeros(10)}, "contrasts": {"x": sn.LongRunAverage(per="n")}}, "per='n' adds up to 0"),
        ({"rewards": [1.0, np.nan]}, "rewards is nan in row 1"),
        ({"rewards": np.ones((10, 2))}, r"rewards must have one number for each step, got shape \(10, 2\)"),
        ({"rewards": []}, "rewards must have one number for each step"),
        ({"observations": ["low", "high"] * 5, "gamma": 0.9}, "observations"),
        ({"gamma": 0.9, "contrasts": {"x": sn.StateValue(0)}}, "observations is missing"),
        ({"n_steps": 5}, "'n_steps' is not an option"),
    ],
)
def test_bad_columns_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sn.evaluate_trajectory(**{"rewards": np.ones(10), **arguments})


def test_evaluate_episodes_points_to_it_where_the_rows_look_like_steps():
    _, log, _ = logged(5000)
    for table in (log[["state", "reward"]], log[["state", "reward"]].sample(frac=1, random_state=0)):
        found = quietly(sn.evaluate_episodes, table)["episode_return"]
        assert found.status == "steps misread"
        assert "evaluate_trajectory" in found.reason
        assert "shuffle" not in found.reason
    assert "evaluate_trajectory" in quietly(sn.evaluate_episodes, log["reward"].to_numpy())["episode_return"].reason
    episodes = log[["state", "reward"]].sample(100, random_state=0).rename(columns={"reward": "return"})
    assert sn.evaluate_episodes(episodes)["episode_return"].status == "ok"
