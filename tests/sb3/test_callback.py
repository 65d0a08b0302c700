import csv
import subprocess
import sys
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import BOX, IMAGE, Chain, Endless, as_image, as_vector, drift, evaluate
from models import tiny
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC, TD3
from stable_baselines3.common import callbacks, logger
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from trainings import train, watch

import sntd_gym as sn
from sntd_gym.sb3.reporting import error_share

pytestmark = pytest.mark.filterwarnings("ignore::sntd_gym.EvaluationWarning")


class Dial(Chain):
    """One step, with a normal reward at the present `level`. The first level is for the check at set-up."""

    def __init__(self, levels):
        super().__init__()
        self.levels = iter([(0, 0), *levels])

    def step(self, action):
        return 3, self.np_random.normal(*self.level), True, False, {}


def scripted(levels, **options):
    """A callback whose evaluations see rewards with these means and spreads, in turn."""
    env = Dial(levels)

    class Scripted(sn.SNInferenceCallback):
        def _job(self, question):
            env.level = next(env.levels)
            return super()._job(question)

    return Scripted(env, **{"eval_freq": 32, "n_eval_steps": 400, "verbose": 0, **options})


@pytest.mark.parametrize(
    ("algorithm", "name", "options"),
    [
        (PPO, "CartPole-v1", {"n_steps": 32, "batch_size": 32}),
        (PPO, "Pendulum-v1", {"n_steps": 48, "batch_size": 48, "use_sde": True}),
        (A2C, "FrozenLake-v1", {}),
        (DQN, "CartPole-v1", {"learning_starts": 40}),
        (SAC, "Pendulum-v1", {"learning_starts": 40, "use_sde": True, "batch_size": 8}),
        (TD3, "Pendulum-v1", {"learning_starts": 40, "batch_size": 8}),
        (RecurrentPPO, "CartPole-v1", {"policy": "MlpLstmPolicy", "n_steps": 32, "batch_size": 32, "n_epochs": 1}),
    ],
)
@pytest.mark.parametrize("deterministic", [True, False])
def test_training_is_bit_identical_with_the_callback(algorithm, name, options, deterministic, tmp_path):
    def weights(callback):
        return tiny(algorithm, name, **options).learn(96, callback=callback).policy.state_dict()

    a, b = (
        watch(name, eval_freq=30, n_eval_steps=200, deterministic=deterministic, best_model_save_path=tmp_path)
        for _ in "ab"
    )
    expected, found, _ = weights(None), weights(a), weights(b)
    assert all(torch.equal(found[key], expected[key]) for key in expected)
    assert len(a.history) == 3 and a.history == b.history


def test_an_env_that_draws_from_global_generators_does_not_disturb_training():
    class Careless(Chain):
        def __init__(self):
            super().__init__()
            np.random.seed(1)  # noqa: NPY002

        def step(self, action):
            return 3, np.random.normal() + torch.randn(1).item(), True, False, {}  # noqa: NPY002

    a, b = (train(Chain(), callback).policy.state_dict() for callback in (None, watch(Careless)))
    assert all(torch.equal(a[key], b[key]) for key in a)


def test_long_names_are_logged_beside_eval_callback(tmp_path, capsys):
    names = ["a_very_long_contrast_name_of_forty_chars", "a_very_long_contrast_name_of_forty_charz", "a,b"]
    ours = watch("CartPole-v1", contrasts=dict.fromkeys(names, sn.StartValue()), n_eval_steps=2000)
    theirs = callbacks.EvalCallback(Monitor(gym.make("CartPole-v1")), eval_freq=32, verbose=0)
    model = tiny(PPO, "CartPole-v1", n_steps=64)
    model.set_logger(logger.configure(str(tmp_path), ["stdout", "csv"]))
    model.learn(64, callback=[ours, theirs])
    with open(tmp_path / "progress.csv") as file:
        rows = [row for row in csv.DictReader(file) if row[f"value/{names[0]}"]]
    assert (
        [int(row["time/total_timesteps"]) for row in rows] == [result.timesteps for result in ours.history] == [32, 64]
    )
    for suffix in ("low", "high"):
        assert float(rows[1][f"value/{names[1]}_{suffix}"]) == getattr(ours.history[1][names[1]], suffix)
    assert float(rows[0]["value/a_b"]) > 0 and capsys.readouterr().out.count("_low") == 6


def test_tensorboard_gets_a_shaded_chart_and_the_critic(tmp_path):
    callback = watch("CartPole-v1", n_eval_steps=2000, deterministic=False)
    train("CartPole-v1", callback, tensorboard_log=str(tmp_path))
    events = EventAccumulator(str(tmp_path / "PPO_1")).Reload()
    assert [(e.step, e.tensor_proto.float_val[0]) for e in events.Tensors("value/start_low")] == [
        (result.timesteps, pytest.approx(result["start"].low)) for result in callback.history
    ]
    assert b"value/start_high" in events.Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    assert events.Tensors("critic/comparable/text_summary")[0].tensor_proto.string_val == [b"yes"]


def test_the_critic_is_logged_with_its_caveats():
    def normalized():
        return VecNormalize(DummyVecEnv([lambda: Chain(BOX, as_vector, action_space=gym.spaces.Box(-1, 1, (1,)))]))

    model, rows = tiny(SAC, normalized()), []
    model.set_logger(
        logger.Logger(
            None, [type("Rows", (logger.KVWriter,), {"write": lambda _, row, *rest: rows.append(dict(row))})()]
        )
    )
    model.learn(32, callback=watch(normalized()))
    row = next(row for row in rows if "critic/start" in row)
    start = torch.as_tensor(model.get_env().normalize_obs(as_vector(0)[None]))
    assert row["critic/start"] == pytest.approx(
        min(model.critic(start, model.actor(start, deterministic=True))).item(), abs=1e-5
    )
    assert row["critic/comparable"] == "no: normalized rewards, entropy bonus, another policy"


def test_the_best_model_is_chosen_by_lower_bound_and_remembered(tmp_path):
    class Count(callbacks.BaseCallback):
        def _on_step(self):
            return True

    paths, counter = {"log_path": tmp_path, "best_model_save_path": tmp_path}, Count()
    first = scripted([(1, 0.1), (2, 100), (0, 0.1)], callback_on_new_best=counter, **paths)
    train(Chain(), first, 96)
    assert counter.n_calls == 1 and first.best_mean_reward == first.history[0]["episode_return"].low
    assert PPO.load(tmp_path / "best_model.zip").num_timesteps == 32
    second = scripted([(0.5, 0.1), (3, 0)], **paths)
    model = PPO.load(tmp_path / "best_model.zip", Chain())
    model.learn(32, callback=second, reset_num_timesteps=False)
    assert (
        second.best_mean_reward == first.best_mean_reward
        and sn.load_history(tmp_path) == first.history + second.history
    )
    assert [result.timesteps for result in sn.load_history(tmp_path)] == [32, 64, 96, 64]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["best_model.zip", "evaluations.jsonl"]


def test_an_env_that_the_user_holds_is_never_closed():
    own = Chain()
    vec = DummyVecEnv([lambda: own])
    for held_out in (own, lambda: own, vec, lambda: vec):
        train(Chain(), watch(held_out), 32)
    assert not own.closed


def test_sb3s_stop_callbacks():
    stop = callbacks.StopTrainingOnRewardThreshold(3)
    assert train(Chain(), watch(Chain, callback_on_new_best=stop), 320).num_timesteps == 32
    stop = callbacks.StopTrainingOnNoModelImprovement(2)
    assert train(Chain(), watch(Chain, callback_after_eval=stop), 320).num_timesteps == 128


def test_stopping_on_a_confident_value():
    def steps(levels, **options):
        stop = sn.StopTrainingOnValueThreshold(1.0, verbose=0, **options)
        return train(Chain(), scripted(levels, callback_after_eval=stop), 96).num_timesteps

    assert steps([(1.01, 1), (2, 1), (2, 1)]) == 64
    assert steps([(2, 0)] * 3) == 96 and steps([(2, 0)] * 3, worst_case=0) == 32
    assert steps([(2, 0)] * 3, worst_case=-1000) == 96
    assert sum(map(error_share, range(1, 10**5))) < 1


def test_wrong_stops_are_as_rare_as_promised():
    """300 trainings of 12 evaluations. Spending the whole error rate on each evaluation would stop one in four."""
    mdp = sn.FiniteMDP([[[0.5, 0.5]]], 0, [1, 0], True, [1])
    options = {"n_steps": 200, "contrasts": {"return": sn.EpisodeReturn()}}
    results = [evaluate(mdp, [0], seed=seed, **options) for seed in range(900)]
    parent, model = watch(Chain, contrasts=options["contrasts"]), tiny(PPO, Chain())

    def stops(threshold, evaluations):
        stop = sn.StopTrainingOnValueThreshold(threshold, verbose=0)
        stop.parent = parent
        stop.init_callback(model)
        for number, result in enumerate(evaluations, 1):
            parent.n_evaluations, parent._latest = number, result
            if not stop.on_step():
                return True
        return False

    trainings = [[results[i] for i in row] for row in np.random.default_rng(0).integers(900, size=(300, 12))]
    assert sum(stops(0.5, each) for each in trainings) <= 0.05 * len(trainings)
    assert all(stops(0.35, each) for each in trainings)


@pytest.mark.parametrize("norm_obs", [True, False])
def test_vec_normalize_is_synced_then_frozen(norm_obs, tmp_path):
    training, held_out = (VecNormalize(DummyVecEnv([lambda: Chain(BOX, as_vector)]), norm_obs=norm_obs) for _ in "ab")
    callback = watch(held_out, best_model_save_path=tmp_path)
    train(training, callback)
    assert (
        callback.history[-1]["start"].estimate == pytest.approx(2.71) and (tmp_path / "best_vecnormalize.pkl").exists()
    )
    assert not norm_obs or (held_out.obs_rms.count, *held_out.obs_rms.mean) == (
        training.obs_rms.count,
        *training.obs_rms.mean,
    )


def test_mistakes_in_the_set_up_fail_before_the_first_step():
    def stack(n):
        return VecFrameStack(DummyVecEnv([lambda: drift(IMAGE, as_image)]), n)

    own, vec = Chain(), DummyVecEnv([lambda: Chain(BOX, as_vector)])
    for training, held_out, options, message in [
        (own, own, {}, "is the training env"),
        (own, DummyVecEnv([lambda: Monitor(own)]), {}, "is the training env"),
        (own, lambda: own, {}, "is the training env"),
        (vec, VecNormalize(vec), {}, "is the training env"),
        (VecFrameStack(VecNormalize(vec), 1), Chain(BOX, as_vector), {}, r"env has VecFrameStack.*VecNormalize"),
        (stack(2), stack(3), {}, r"VecFrameStack\(n_stack=2\)"),
        (gym.wrappers.NormalizeObservation(gym.make("CartPole-v1")), "CartPole-v1", {}, "NormalizeObservation"),
        ("CartPole-v1", "Acrobot-v1", {}, "spaces"),
        (own, Chain, {"contrasts": {"x": sn.StateValue(9)}}, "outside"),
        (own, Chain(reward=np.ones(2)), {}, "reward"),
        (own, Chain, {"callback_after_eval": sn.StopTrainingOnValueThreshold(1, contrast="typo")}, "typo"),
    ]:
        model = tiny(PPO, training)
        with pytest.raises(ValueError, match=message):
            model.learn(64, callback=watch(held_out, **options))
        assert model.num_timesteps == 0
    assert not own.closed
    for options in (
        {"gama": 0.9},
        {"n_eval_episodes": 5, "n_eval_steps": 400},
        {"n_episodes": 5},
        {"n_eval_steps": 5},
        {"contrasts": dict.fromkeys(["a", "a_low"], sn.StartValue())},
    ):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            watch(Chain, **options)


@pytest.mark.parametrize(
    ("env", "options"), [(Chain, {}), (Endless, {"gamma": 1}), (Chain, {"design": sn.Design(50.0)})]
)
def test_a_statistical_failure_warns_once_and_training_goes_on(env, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = train(env(), watch(env, contrasts={"start": sn.StartValue()}, **options), 128)
    assert model.num_timesteps == 128 and sum(each.category is sn.EvaluationWarning for each in caught) == 1


def test_a_model_saved_during_training_does_not_need_this_package(tmp_path):
    lock = threading.Lock()
    train(Chain(), watch(Chain, features=lambda s: [1.0, s, lock.locked()], best_model_save_path=tmp_path))
    code = "import sys; sys.modules['sntd_gym'] = None\n"
    code += "from stable_baselines3 import PPO; print(PPO.load('best_model').gamma)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path).strip() == "0.9"


@pytest.mark.filterwarnings("ignore:rich is experimental")
def test_the_interval_shows_inside_sb3s_progress_bar(monkeypatch):
    shown = []
    monkeypatch.setattr(callbacks.tqdm, "set_description_str", lambda self, text: shown.append(text))
    tiny(PPO, Chain(), n_steps=64).learn(64, callback=watch(Chain, progress_bar=True), progress_bar=True)
    assert any("start 2.71" in text for text in shown) and shown[-1] == ""


def test_real_training_on_mujoco():
    env = gym.make("InvertedPendulum-v5")
    env.unwrapped.model.opt.gravity[2] = -1.0
    callback, standard = watch(env, n_eval_steps=4000, n_envs=4), watch("InvertedPendulum-v5", n_eval_steps=4000)
    train("InvertedPendulum-v5", [callback, standard], 32)
    light, heavy = callback.history[0], standard.history[0]
    assert light.design.n_envs == 4 and light["episode_return"].low > 1.5 * heavy["episode_return"].high


def test_real_training_on_images():
    def make():
        return VecFrameStack(DummyVecEnv([lambda: drift(IMAGE, as_image)] * 2), 2)

    callback = watch(make)
    train(make(), callback, policy="CnnPolicy")
    assert callback.history[0]["start"].estimate == pytest.approx(9, abs=1e-3)
