"""The end of a call of `learn`, a loop of such calls, and the time that evaluations take from them."""

import gymnasium as gym
import pytest
from models import have_same_weights, tiny
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import CallbackList, EveryNTimesteps
from trainings import CART, heard, small_ppo, timesteps, train, watch

import sntd_gym as sn
from sntd_gym.sb3 import pace


def test_the_final_evaluation_is_of_the_model_that_learn_returns_and_is_the_score(tmp_path):
    callback = watch(final_eval=True, log_path=tmp_path)
    model = train(CART, callback, learning_rate=0.1)
    assert timesteps(callback.history) == [32, 64, 64]
    before, final = callback.history[-2:]
    again = sn.evaluate_value(CART, model, n_steps=400, n_envs=final.design.n_envs, seed=final.design.seed)
    assert final.design.policy == again.design.policy != before.design.policy
    assert final.episodes.returns.tolist() == again.episodes.returns.tolist()
    assert final["episode_return"].estimate != before["episode_return"].estimate
    with heard() as said:
        runs = sn.read_runs(tmp_path)
    assert runs["value"].tolist()[-1] == final["episode_return"].estimate
    assert runs["timestep"].tolist() == [32, 64]
    assert not said


def test_it_can_be_the_only_one_and_the_best(tmp_path):
    callback = watch(eval_freq=1000, final_eval=True, best_model_save_path=tmp_path)
    with heard() as said:
        model = train(CART, callback)
    assert not said
    assert timesteps(callback.history) == [64]
    assert have_same_weights(PPO.load(tmp_path / "best_model"), model)


@pytest.mark.parametrize("nest", [lambda ours: ours, lambda ours: CallbackList([ours])])
def test_a_parent_that_would_keep_the_end_from_it_is_refused(nest):
    model = small_ppo()
    with pytest.raises(ValueError, match=r"^final_eval=True .* EveryNTimesteps does not pass on"):
        model.learn(64, EveryNTimesteps(16, nest(watch(eval_freq=1, final_eval=True))))
    assert model.num_timesteps == 0


def test_a_loop_of_short_calls_gets_no_warning():
    model, callback = tiny(A2C, CART), watch(eval_freq=25)
    with heard() as said:
        for _ in range(8):
            model.learn(10, callback, reset_num_timesteps=False)
    assert timesteps(callback.history) == [25, 50, 75]
    assert not said


def test_it_makes_no_env_for_nothing_but_a_new_training_env_is_checked():
    made = []
    model = tiny(DQN, CART, train_freq=1, learning_starts=10**6)
    callback = watch(lambda: made.append(None) or gym.make(CART), eval_freq=1000)
    for _ in range(20):
        model.learn(1, callback, reset_num_timesteps=False)
    assert len(made) == 2
    model.set_env(gym.make(CART, max_episode_steps=7))
    with pytest.warns(sn.EvaluationWarning, match="time limit"):
        model.learn(1, callback, reset_num_timesteps=False)


@pytest.mark.parametrize("has_new_callback", [False, True])
def test_a_count_that_starts_again_is_warned_of(has_new_callback, tmp_path):
    callback = watch(log_path=tmp_path)
    model = train(CART, callback)
    with heard() as said:
        model.learn(32, watch(log_path=tmp_path) if has_new_callback else callback)
    (message,) = said
    assert "reset_num_timesteps=False" in message


@pytest.mark.parametrize(
    ("training_step", "evaluation_step", "shares"), [(1, 0.1, ["56%"]), (1, 0.02, []), (0, 1e-3, [])]
)
def test_evaluating_that_takes_a_quarter_of_the_time_is_said_once(training_step, evaluation_step, shares, monkeypatch):
    """The clock moves only with the steps of the envs."""
    now = [0.0]

    class Taking(gym.Wrapper):
        def step(self, action):
            now[0] += self.seconds
            return self.env.step(action)

    def taking(seconds):
        env = Taking(gym.make(CART))
        env.seconds = seconds
        return env

    monkeypatch.setattr(pace, "time", type("Clock", (), {"perf_counter": lambda: now[0]}))
    train(CART, watch(), 32)  # Numba has then nothing left to compile.
    with heard() as said:
        train(taking(training_step), watch(lambda: taking(evaluation_step)), 96)
    assert [message.split()[3] for message in said] == shares
    assert all("background=True" in message and "eval_freq" in message for message in said)
