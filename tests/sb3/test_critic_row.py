"""The callback's row `critic_bias`: when it is there, that it changes nothing else, and where it is shown."""

import re

import gymnasium as gym
import numpy as np
import pytest
from models import have_same_weights, tiny
from sb3_contrib import QRDQN, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from test_critic_bias import agent, assert_near, exact, walk
from trainings import CART, heard, small_ppo, train, watch

import sntd_gym as sn
from sntd_gym.intervals import interval, table


def evaluated(model, env, **options):
    callback = watch(env, **{"eval_freq": 1, "seed": 0, **options})
    with heard() as said:
        callback.init_callback(model.learn(0))
        callback.on_step()
    return callback.history[0], said


@pytest.mark.parametrize(
    ("algorithm", "options", "is_there"),
    [
        (DQN, {}, True),
        (TD3, {}, True),
        (TD3, {"deterministic": False}, True),
        (PPO, {"deterministic": False}, True),
        (SAC, {"deterministic": False}, True),
        (PPO, {}, False),
        (SAC, {}, False),
        (DQN, {"deterministic": False}, False),
        (DQN, {"critic": False}, False),
        (DQN, {"contrasts": {"start": sn.StartValue()}}, False),
        (DQN, {"contrasts": {"start": sn.StartValue()}, "critic": True}, True),
    ],
)
def test_it_is_there_wherever_the_critics_own_policy_plays(algorithm, options, is_there):
    result, _ = evaluated(agent(algorithm, walk(algorithm)), lambda: walk(algorithm), **options)
    assert ("critic_bias" in result) == is_there


@pytest.mark.parametrize(
    ("algorithm", "env", "options"),
    [
        (SAC, "Pendulum-v1", {"deterministic": False}),
        (SAC, lambda: walk(SAC), {"deterministic": False, "n_eval_steps": 1500}),
        (TD3, "Pendulum-v1", {"gamma": 0.95}),
        (TD3, lambda: walk(TD3, None), {"n_eval_steps": 1500}),
        (DQN, CART, {"n_eval_episodes": 30}),
        (DQN, "FrozenLake-v1", {}),
        (PPO, CART, {"critic": True}),
    ],
)
def test_it_changes_no_other_number_and_gives_no_warning(algorithm, env, options):
    model = agent(algorithm, env if isinstance(env, str) else env())
    options = options if "n_eval_episodes" in options else {"n_eval_steps": 6000, **options}
    (with_it, said), (without, said_without) = (
        evaluated(model, env, **options | each) for each in ({}, {"critic": False})
    )
    found, expected = with_it.to_dict(), without.to_dict()
    del (
        found["intervals"]["critic_bias"],
        found["design"]["methods"]["critic_bias"],
        found["design"]["units"]["critic_bias"],
    )
    if options.get("critic"):
        del found["design"]["notes"]["critic_bias"]
    assert found == expected
    assert said == said_without


@pytest.mark.parametrize(
    ("algorithm", "limit", "options"),
    [
        (TD3, 12, {}),
        (SAC, 12, {"deterministic": False}),
        (SAC, 12, {"critic": True}),
        (TD3, 12, {"critic": True, "gamma": 0.5}),
        (TD3, 400, {}),
        (TD3, None, {"continuing": True, "n_envs": 4}),
    ],
)
def test_it_is_the_exact_bias(algorithm, limit, options):
    model = agent(algorithm, walk(algorithm, limit))
    result, _ = evaluated(model, lambda: walk(algorithm, limit), **{"n_eval_steps": 16_000, "n_envs": 10, **options})
    assert_near({"visited": result["critic_bias"]}, exact(model, limit), widest=2.5)


def test_a_default_row_says_why_it_is_empty_and_one_that_was_asked_for_warns():
    model = tiny(DQN, gym.wrappers.ClipReward(gym.make(CART), 0, 0.5))
    for critic, warnings in ((None, 0), (True, 1)):
        result, said = evaluated(model, CART, check_wrappers=False, critic=critic)
        assert "ClipReward" in result["critic_bias"].reason
        assert len(said) == warnings


def test_an_agent_that_we_cannot_do_is_an_error_only_if_it_is_asked_for():
    model = tiny(RecurrentPPO, CART, "MlpLstmPolicy")
    assert "critic_bias" not in evaluated(model, CART, deterministic=False)[0]
    with pytest.raises(TypeError, match=r"^critic=True cannot be met, as RecurrentPPO has a recurrent critic"):
        model.learn(64, watch(critic=True))
    assert model.num_timesteps == 0


def test_it_never_ranks_models(tmp_path):
    callback = watch(contrasts={"bias": sn.CriticBias(), "length": sn.EpisodeLength()}, deterministic=False)
    train(CART, callback, 32)
    assert callback.best_mean_reward == callback.history[0]["length"].low
    with pytest.raises(ValueError, match="best_by"):
        watch(critic=True, best_by="critic_bias")
    with pytest.raises(ValueError, match=r"^best_model_save_path needs a contrast that ranks"):
        watch(contrasts={"bias": sn.CriticBias()}, best_model_save_path=tmp_path)


def test_the_background_gives_the_same_and_training_is_not_disturbed():
    def trained(callbacks):
        return tiny(SAC, "Pendulum-v1", learning_starts=20, batch_size=8).learn(32, callbacks)

    both = [watch("Pendulum-v1", n_eval_steps=1500, critic=True, background=each) for each in (False, True)]
    assert have_same_weights(trained(both), trained(None))
    assert both[0].history == both[1].history
    assert both[1].history[0]["critic_bias"].status == "ok"


def test_it_is_printed_stored_logged_and_drawn(tmp_path, capsys):
    callback = watch(n_eval_steps=2000, verbose=1, log_path=tmp_path, live_plot=True)
    tiny(QRDQN, CART, buffer_size=1000, tensorboard_log=str(tmp_path)).learn(96, callback)
    biases = [result["critic_bias"] for result in sn.load_history(tmp_path)]

    legend, *lines = capsys.readouterr().out.splitlines()
    assert legend == "Eval: each estimate has its 95% interval, or else the reason why it has none. td_start: rr-td."
    assert [float(re.search(r"critic_bias (\S+)", line)[1]) for line in lines] == [
        pytest.approx(found.estimate, abs=found.half_width) for found in biases
    ]
    assert not re.search("95%|rr-td", "".join(lines))

    events = EventAccumulator(str(tmp_path / "QRDQN_1")).Reload()
    logged = [event.tensor_proto.float_val[0] for event in events.Tensors("value/critic_bias_high")]
    assert logged == pytest.approx([found.high for found in biases])
    assert b"value/critic_bias_low" in events.Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0]
    assert len(events.Tensors("critic/start")) == len(events.Tensors("critic/comparable/text_summary")) == 3

    start, _, bias = sn.plot_history(tmp_path).axes
    assert {"start", "td_start"} <= {line.get_label() for line in start.lines}
    assert bias.get_title("left") == "critic_bias"
    assert [0, 0] in [list(line.get_ydata()) for line in bias.lines]
    assert bias.get_ylim()[0] < 0 < bias.get_ylim()[1]


def test_several_histories_share_a_figure_each_with_its_label_and_colour():
    histories = {}
    for seed in (0, 1):
        callback = watch()
        small_ppo(seed=seed).learn(64, callback)
        histories[f"seed ${seed}$"] = callback.history
    (panel,) = sn.plot_history(histories, "start").axes
    lines = {line.get_label(): line for line in panel.lines if line.get_label() in histories}
    assert len({line.get_color() for line in lines.values()}) == 2
    for label, history in histories.items():
        assert np.array_equal(lines[label].get_ydata(), [result["start"].estimate for result in history])


@pytest.mark.parametrize(
    ("bounds", "status", "shown"),
    [
        ((-123.44, -130.1, -116.7), "ok", "row -123 ±7"),
        ((0.5412, 0.5291, 0.5553), "ok", "row 0.541 ±0.014"),
        ((500, 464.3, 500), "ok", "row 500 [464, 500]"),
        ((82.37, 64, 99), "features too poor", "row 82 (features too poor)"),
        ((np.nan, np.nan, np.nan), "no value", "row - (no value)"),
    ],
)
def test_a_row_at_a_glance(bounds, status, shown):
    assert table.glance("row", interval.Interval(*bounds, 0.95, "value", status)) == shown


def test_the_legend_says_only_what_is_new():
    def rows(target):
        return {name: interval.Interval(1, 0, 2, 0.9, target) for name in ("a", "b")}

    legend = table.Legend()
    news = [legend.news(rows(target)) for target in ("value", "value", "extrapolated", "extrapolated", "value")]
    assert "90% interval" in news[0]
    assert news[1:] == ["", "a, b: extrapolated.", "", "a, b: value."]
