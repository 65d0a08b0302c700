"""The callback on tasks that never end, and on tasks that only seem so."""

import warnings

import pytest
from endless import LongEpisodes, Queue, exact
from gymnasium.wrappers import TimeLimit
from helpers import near
from matplotlib.figure import Figure
from models import tiny
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env

import sntd_gym as sn


def trained(env, callback, steps=2, algorithm=PPO):
    """The model, and our warnings."""
    model = tiny(algorithm, env, **({"n_steps": 2, "batch_size": 2, "n_epochs": 1} if algorithm is PPO else {}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.learn(steps, callback)
    return model, [str(each.message) for each in caught if each.category is sn.EvaluationWarning]


class SetsAction(BaseCallback):
    """Before each evaluation, it makes the model take the next of these actions in every state."""

    def __init__(self, actions):
        super().__init__()
        self.actions = iter(actions)

    def _on_step(self):
        bias = self.model.policy.action_net.bias.data
        bias[:] = 0
        bias[next(self.actions)] = 100
        return True


def test_unasked_it_ranks_by_the_average_reward_draws_it_and_says_so_once(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda self, *_, **__: drawn.append(self))
    callback = sn.SNInferenceCallback(
        Queue, eval_freq=1, n_eval_steps=8000, n_envs=1, log_path=tmp_path, live_plot=True
    )
    _, said = trained(Queue(), [SetsAction([0, 1, 0, 0]), callback], 4)
    assert callback.best_result.timesteps == 2
    assert near(callback.history[1]["average_reward"], exact(Queue()).average)
    assert near(callback.history[1]["start"], exact(Queue(), gamma=0.9).values[0])
    assert [panel.get_title("left") for panel in drawn[-1].axes] == ["start", "average_reward"]
    (message,) = said
    assert "continuing=True" in message
    assert "ranked by average_reward" in message


def test_with_continuing_true_it_steps_past_the_limit_and_other_callbacks_get_the_average():
    def limited():
        return TimeLimit(Queue(), 3)

    callback = sn.SNInferenceCallback(limited, eval_freq=4, n_eval_steps=8000, continuing=True)
    _, said = trained(limited(), [SetsAction([1] * 4), callback], 4)
    (result,) = callback.history
    assert said == []
    assert near(result["average_reward"], exact(Queue()).average)
    assert near(result["td_start"], exact(Queue(), gamma=0.9).values[0])
    assert callback.best_mean_reward == result["average_reward"].low


def test_a_limit_that_only_training_has_shows_no_end():
    callback = sn.SNInferenceCallback(Queue, eval_freq=4, n_eval_steps=2000, check_wrappers=False)
    trained(TimeLimit(Queue(), 3), callback, 4)
    assert "average_reward" in callback.history[0]


def test_an_end_under_continuing_true_is_a_gap_and_training_goes_on():
    callback = sn.SNInferenceCallback(
        lambda: LongEpisodes(50), eval_freq=1, n_eval_steps=200, n_envs=1, continuing=True
    )
    model, said = trained(LongEpisodes(50), callback)
    assert (model.num_timesteps, callback.history) == (2, [])
    (message,) = said
    assert message.startswith("An evaluation was skipped. continuing=True says that the task never ends")


@pytest.mark.parametrize(("n_envs", "length"), [(8, 800), (1, 8760)])
def test_long_episodes_keep_their_return_and_rank_the_models(n_envs, length):
    callback = sn.SNInferenceCallback(make_vec_env(lambda: LongEpisodes(length), n_envs), eval_freq=1)
    trained(LongEpisodes(length), [SetsAction([0, 1]), callback])
    returns = [result["episode_return"].estimate for result in callback.history]
    assert returns == pytest.approx([length / 2, min(length, 4000 - length)], abs=30)
    assert callback.best_result["episode_return"].estimate == max(returns)


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_training_shows_that_episodes_end_and_that_the_budget_is_too_small(algorithm):
    def callback(**options):
        return sn.SNInferenceCallback(lambda: LongEpisodes(150), n_envs=1, **options)

    _, said = trained(LongEpisodes(150), callback(eval_freq=10**6, n_eval_steps=200), 152, algorithm)
    assert "about 150 steps, so n_eval_steps=200 cannot hold the 5" in said[-1]
    assert "Pass n_eval_episodes=5, or allow about 1,200 steps." in said[-1]

    short = callback(eval_freq=152, n_eval_steps=200)
    following_advice = callback(eval_freq=152, n_eval_steps=1200)
    trained(LongEpisodes(150), [short, following_advice], 152, algorithm)
    assert short.history[0].episodes.lengths.tolist() == [150]
    assert "average_reward" not in short.history[0]
    assert following_advice.history[0]["episode_return"].status == "ok"
