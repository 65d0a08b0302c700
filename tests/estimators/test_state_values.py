"""The value function: its rows, its table and its pictures."""

import pickle

import numpy as np
import pytest
from endless import LoggedQueue, Queue, admit, evaluated, exact, wrapped
from gymnasium import spaces
from gymnasium.wrappers import TransformObservation
from helpers import assert_covers, near, quietly
from models import tiny
from stable_baselines3 import PPO

import sntd_gym as sn
from sntd_gym.features import encoding, observations

TRUTH = exact(Queue(0.95)).values


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(3, start=-1),
        spaces.MultiDiscrete([2, 3], start=[1, 5]),
        spaces.MultiBinary(3),
        spaces.Tuple([spaces.Discrete(2), spaces.MultiDiscrete([2, 2])]),
        spaces.Dict(a=spaces.Discrete(2), b=spaces.Discrete(3)),
    ],
)
def test_a_finite_space_gives_each_of_its_states_in_the_order_of_a_table(space):
    states = [row.obs for row in sn.state_values(space).values()]
    assert all(map(space.contains, states))
    numbers = encoding.state_numbers(space, observations.stack(space, states))
    assert numbers.tolist() == list(range(encoding.count_states(space)))


def test_the_rows_are_the_contrasts_that_one_would_write():
    assert sn.state_values([2, 0]) == {"V(2)": sn.StateValue(2), "V(0)": sn.StateValue(0)}
    assert sn.state_values([(1, 2)], relative_to=(0, 0.5)) == {
        "V(1, 2) - V(0, 0.5)": sn.ValueDifference((1, 2), (0, 0.5))
    }
    assert list(sn.state_values(np.zeros((2, 8, 8)))) == ["V(state 0)", "V(state 1)"]


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (spaces.Box(0, 1), "has more than 1,024 states. Pass a list"),
        (range(1025), "states must hold from 1 to 1,024"),
        ([], "states must hold from 1 to 1,024"),
        (5, "states must be a finite space or a sequence of observations, like range"),
        ([1, 2, 1], "states lists 1 twice"),
    ],
)
def test_bad_states_are_named(states, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sn.state_values(states)


def test_differences_cover_and_the_reference_is_exactly_zero():
    contrasts = sn.state_values(Queue().observation_space, relative_to=3)
    runs = [evaluated(Queue(0.95), contrasts=contrasts, seed=seed) for seed in range(2)]
    for result in (*runs, sn.merge_results(runs)):
        assert [near(found, value - TRUTH[3]) for found, value in zip(result.values(), TRUTH, strict=True)] == [
            True
        ] * 11
        assert (result["V(3) - V(3)"].low, result["V(3) - V(3)"].high) == (0, 0)


def test_a_state_that_the_pilot_never_saw_is_judged_by_all_its_visits():
    """Each step leaves a hub for a state that pays its own number, and the last of those is rare."""
    rng = np.random.default_rng(0)
    spokes = rng.choice([1, 2, 3], 200_000, p=[0.5, 0.499, 0.001])
    spokes[:15_000] = np.minimum(spokes[:15_000], 2)
    states = np.column_stack([0 * spokes, spokes]).ravel()
    rewards = rng.normal(states)
    contrasts = {"rare": sn.ValueDifference(3, 1)}

    def after(steps):
        return quietly(sn.evaluate_trajectory, rewards[:steps], states[:steps], gamma=0.9, contrasts=contrasts)["rare"]

    assert after(29_000).status == "state never visited"
    assert f"The run was in this state {np.sum(states[:49_999] == 3)} times" in after(50_000).reason
    assert near(after(400_000), 2)


def test_a_state_with_few_visits_in_the_pilot_covers_once_it_has_enough():
    mdp = sn.FiniteMDP(
        [[[0.498, 0.498, 0.004]]] * 3, [[[0, 1, 2]]] * 3, np.arange(3.0)[:, None, None] + [0, 1, 0], False, [1, 0, 0]
    )
    truth = sn.exact_targets(mdp, np.zeros(3), gamma=0.9).value
    options = {"gamma": 0.9, "n_steps": 9000, "n_envs": 1, "contrasts": {"x": sn.ValueDifference(2, 0)}}
    found = [evaluated(mdp, np.zeros(3), seed=seed, **options)["x"] for seed in range(350)]
    assert_covers([each.contains(truth[2] - truth[0]) for each in found if each.status == "ok"])


def test_a_long_table_folds_with_one_line_for_each_status():
    contrasts = {"average": sn.LongRunAverage(), **sn.state_values(range(201))}
    queue = LoggedQueue(0.97, room=200)
    with pytest.warns(sn.EvaluationWarning) as caught:
        result = wrapped(queue, 30_000, lambda length: int(length < 60), contrasts=contrasts).result()
    statuses = {found.status for found in result.values()} - {"ok"}
    never = 201 - len({state for state, *_ in queue.log})
    assert len(result) == 202
    assert len(str(result).splitlines()) < 40
    assert len(str(caught[0].message).splitlines()) == len(statuses)
    for text in (" ".join(str(result).split()), result._repr_html_()):
        assert f"and {never - 4} more (state never visited)" in text


def test_ordered_states_are_a_curve_in_its_band():
    contrasts = {"average": sn.LongRunAverage(), **sn.state_values([4, 0, 2]), **sn.state_values([0, 1], relative_to=0)}
    result = sn.Result.from_dict(evaluated(Queue(0.95), contrasts=contrasts).to_dict())
    values, differences = sn.plot_values(result).axes
    found = [result[f"V({state})"] for state in (0, 2, 4)]
    assert values.lines[0].get_xydata().tolist() == [[2 * k, each.estimate] for k, each in enumerate(found)]
    band = values.collections[0].get_paths()[0].vertices
    assert set(band[:, 1]) == {bound for each in found for bound in (each.low, each.high)}
    assert (values.get_ylabel(), differences.get_ylabel()) == ("value", "value minus V(0)")
    (side_by_side,) = sn.plot_values(result, ["average", "V(0)"]).axes
    assert [label.get_text() for label in side_by_side.get_yticklabels()] == ["average", "V(0)"]


def test_a_grid_of_two_coordinates_is_a_map():
    space = spaces.MultiDiscrete([3, 1, 4])
    env = TransformObservation(Queue(0.95), lambda length: np.array([length // 4, 0, length % 4]), space)
    result = pickle.loads(pickle.dumps(evaluated(env, admit, contrasts=sn.state_values(space))))
    panel, _ = sn.plot_values(result).axes
    grid = panel.collections[0].get_array().filled(np.nan)
    assert grid.T.ravel() == pytest.approx([found.estimate for found in result.values()], nan_ok=True)
    assert np.isnan(grid).sum() == 1
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("observation[0]", "observation[2]")


def test_the_callback_keeps_a_value_function_out_of_its_line_and_its_picture(tmp_path, capsys):
    contrasts = {"cost": sn.LongRunAverage(), **sn.state_values(range(41))}
    options = {"eval_freq": 2, "n_eval_steps": 2000, "contrasts": contrasts, "log_path": tmp_path, "live_plot": True}
    callback = sn.SNInferenceCallback(lambda: Queue(room=40), **options)
    quietly(tiny(PPO, Queue(room=40), n_steps=2, batch_size=2).learn, 2, callback)
    assert " of 41 states ok" in capsys.readouterr().out
    assert len(sn.plot_history(tmp_path).axes) == 1
    assert (tmp_path / "value.png").exists()
