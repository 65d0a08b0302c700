"""What holds after a choice among many evaluations: when to stop, and which model is best."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import Chain, Toss, betting_bound
from models import have_same_weights, tiny
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.monitor import Monitor
from trainings import Backtest, heard, train, watch

import sntd_gym as sn

pytestmark = pytest.mark.filterwarnings("ignore::sntd_gym.EvaluationWarning")
RETURN = {"return": sn.EpisodeReturn()}


class Gamble(Toss):
    """One step that pays about 100, or -10,000 with the given chance."""

    def step(self, action):
        is_disaster = self.np_random.random() < self.chance
        return 3, -10_000.0 if is_disaster else self.np_random.normal(100, 1), True, False, {}


class Salary(Chain):
    """It pays 1 at every step, for ever."""

    def step(self, action):
        return 0, 1.0, False, False, {}


def share(k):
    return 10 / ((k + 9) * (k + 10))


@pytest.fixture(scope="module")
def stops():
    model = tiny(PPO, Chain())

    def stops(evaluations, threshold, first=1, **options):
        parent = sn.SNInferenceCallback(Chain, contrasts=dict.fromkeys(evaluations[0], sn.EpisodeReturn()))
        stop = sn.StopTrainingOnValueThreshold(threshold, verbose=0, **options)
        stop.parent = parent
        stop.init_callback(model)
        for number, result in enumerate(evaluations, first):
            parent.n_evaluations, parent._latest = number, result
            if not stop.on_step():
                return True
        return False

    return stops


def gambles(chance, episodes, count):
    options = {"n_episodes": episodes, "contrasts": RETURN}
    return [sn.evaluate_value(Gamble(chance), lambda obs: 0, seed=seed, **options) for seed in range(count)]


def test_a_rare_disaster_causes_no_wrong_stop_once_the_worst_case_is_given(stops):
    """The task is worth -1, though two in three evaluations see nothing but about 100."""
    evaluations = gambles(0.01, 40, 20)
    assert stops(evaluations, 50)
    assert not any(stops([each], 50, worst_case=-10_000) for each in evaluations)
    assert stops(gambles(0, 2000, 1), 50, worst_case=-10_000)


@pytest.mark.parametrize(("number", "error_rate"), [(1, 0.05), (7, 0.05), (3, 0.2)])
def test_the_guaranteed_stop_is_at_the_betting_bound(stops, number, error_rate):
    [result] = gambles(0, 30, 1)
    bound = 20 + betting_bound(result.episodes.returns - 20, error_rate * share(number))
    options = {"first": number, "worst_case": 20, "error_rate": error_rate}
    assert stops([result], bound - 1e-3, **options) and not stops([result], bound + 1e-3, **options)


def test_what_lies_beyond_a_time_limit_is_taken_at_its_worst(stops):
    options = {"n_episodes": 50, "contrasts": {"start": sn.StartValue()}, "gamma": 0.9}
    result = sn.evaluate_value(gym.wrappers.TimeLimit(Salary(), 10), lambda obs: 0, **options)
    outcome = (1 - 0.9**10) / (1 - 0.9) + 0.9**10 * -5
    bound = -5 + betting_bound(np.full(50, outcome + 5), 0.05 * share(1))
    assert stops([result], bound - 1e-3, worst_case=-5) and not stops([result], bound + 1e-3, worst_case=-5)


def test_an_episode_below_the_worst_case_ends_all_stopping(stops):
    evaluations = [*gambles(0.5, 20, 1), *gambles(0, 200, 1)]
    assert stops(evaluations[1:], 50, worst_case=0)
    with pytest.warns(sn.EvaluationWarning, match="-10000, below worst_case=0"):
        assert not stops(evaluations, 50, worst_case=0)


class Noise(Chain):
    def step(self, action):
        return 3, self.np_random.normal(), True, False, {}


def seeded_noise():
    env = Monitor(Noise())
    env.reset(seed=0)
    return env


@pytest.mark.parametrize("kind", [sn.EvalCallback, sn.SNInferenceCallback])
def test_the_best_models_interval_allows_for_its_selection(kind, capsys):
    options = {"contrasts": RETURN, "unseen_failure": False}
    if kind is sn.EvalCallback:
        callback = kind(seeded_noise(), eval_freq=4, n_eval_episodes=30)
        callback.value_options, score = options, "estimate"
    else:
        callback, score = kind(Noise, eval_freq=4, n_eval_episodes=30, **options), "low"
    assert callback.best_result is None
    train(Chain(), callback, 64)

    scores = [getattr(result["return"], score) for result in callback.history]
    k = int(np.argmax(scores)) + 1
    plain, best = callback.history[k - 1], callback.best_result["return"]
    assert callback.best_result.timesteps == plain.timesteps and best.estimate == plain["return"].estimate
    assert callback.best_mean_reward == pytest.approx(max(scores), abs=1e-5)
    assert plain["return"].confidence_level == 0.95
    assert best.confidence_level == pytest.approx(1 - 0.05 * share(k))
    # The arm on the side away from the skew is Student's.
    arm = stats.t.isf(0.025 * share(k), 29) * plain.episodes.returns.std(ddof=1) / math.sqrt(30)
    assert min(best.estimate - best.low, best.high - best.estimate) == pytest.approx(arm, rel=1e-4)
    assert "New best" in capsys.readouterr().out


def test_a_resumed_callback_knows_which_evaluation_was_best(tmp_path):
    options = {"eval_freq": 8, "n_eval_episodes": 30, "contrasts": RETURN, "verbose": 0}
    options |= {"log_path": tmp_path, "best_model_save_path": tmp_path}
    first, second = sn.SNInferenceCallback(Noise, **options), sn.SNInferenceCallback(Noise, **options)
    train(Chain(), first, 64)
    second.eval_freq = 1000
    train(Chain(), second, 32)
    assert second.best_result["return"].low == pytest.approx(first.best_result["return"].low)


@pytest.mark.parametrize("budget", [{"n_eval_episodes": 1}, {"n_eval_episodes": 3}, {"n_eval_steps": 400}])
def test_a_replayed_backtest_has_the_best_model_of_sb3s_callback(budget, tmp_path):
    ours = watch(Backtest, best_model_save_path=tmp_path / "ours", **budget)
    theirs = EvalCallback(
        Monitor(Backtest()), n_eval_episodes=1, eval_freq=32, best_model_save_path=tmp_path / "theirs", verbose=0
    )
    with heard():
        train(Backtest(), [ours, theirs], 192, learning_rate=0.01)
    assert ours.best_mean_reward == pytest.approx(theirs.best_mean_reward)
    assert len({result["episode_return"].estimate for result in ours.history}) > 1
    assert have_same_weights(*(PPO.load(tmp_path / name / "best_model") for name in ("ours", "theirs")))


@pytest.mark.parametrize(
    ("returns", "are_best"),
    [
        ([[5], [4], [6]], [True, False, True]),
        ([[1, 2, 3], [50]], [True, False]),
        ([[50], [1, 2, 3], [40, 60, 80], [70]], [True, False, True, False]),
    ],
)
def test_a_single_episode_is_held_only_against_estimates(returns, are_best):
    ranking = watch()._ranking
    with heard():
        assert [ranking.add(sn.evaluate_episodes(each)) for each in returns] == are_best
