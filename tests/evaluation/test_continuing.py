"""Whether a task ends: what we do unasked, and what `continuing=` makes us do."""

import json
import math
import warnings

import gymnasium as gym
import numpy as np
import pytest
from endless import LoggedQueue, LongEpisodes, Queue, admit, admit_batch, evaluated, exact, wrapped
from gymnasium.wrappers import TimeAwareObservation, TimeLimit
from helpers import Chain, near, quietly
from models import tiny
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv

import sntd_gym as sn
from sntd_gym.cli import main

BUSY = exact(Queue(0.95))
AVERAGE = {"average": sn.LongRunAverage()}


def words(result):
    return " ".join(str(result).split())


def limited():
    return Monitor(TimeLimit(Queue(0.95), 20))


def test_the_average_reward_is_a_default_row_only_while_no_episode_can_be_seen_to_end():
    assert "average_reward" in quietly(wrapped(Queue(), 500).result)
    assert "average_reward" not in quietly(wrapped(Queue(), 500, continuing=False).result)
    assert "average_reward" not in quietly(wrapped(TimeLimit(Queue(), 1000), 500).result)
    assert "average_reward" in quietly(wrapped(LongEpisodes(30_000), 29_999).result)
    assert "average_reward" not in quietly(wrapped(LongEpisodes(30_000), 30_000).result)


def test_a_watched_task_that_never_ends_has_its_average_reward_and_no_warning():
    queue = LoggedQueue()
    env = sn.watch(queue)
    env.reset(seed=0)
    for _ in range(5000):
        env.step(1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = env.result()
    assert list(result) == ["episode_return", "average_reward"]
    assert result["average_reward"].estimate == pytest.approx(np.mean(queue.log, axis=0)[1])
    assert "If the task never ends, read average_reward." in result["episode_return"].reason


def test_the_advice_for_a_mean_over_episodes_that_never_end_leads_to_the_long_run():
    contrasts = {"blocked": sn.EpisodeMetric("blocked", reduce="mean")}
    reason = evaluated(Queue(0.95), contrasts=contrasts)["blocked"].reason
    assert "LongRunAverage('blocked')" in reason
    assert "TimeLimit" not in reason
    assert near(evaluated(Queue(0.95), contrasts={"x": sn.LongRunAverage("blocked")})["x"], BUSY.blocked_a_step)


def test_a_mean_over_the_steps_of_limited_episodes_points_to_the_long_run():
    contrasts = {"blocked": sn.EpisodeMetric("blocked", reduce="mean")}
    assert "LongRunAverage('blocked') with continuing=True" in words(evaluated(limited, contrasts=contrasts))
    assert "LongRunAverage" not in words(evaluated(limited, contrasts=contrasts, continuing=False))


def test_under_a_time_limit_an_average_says_what_it_is_and_both_remedies_work():
    found = evaluated(limited, contrasts=AVERAGE)["average"]
    assert found.status == "time limit too short"
    assert "a mean over episodes that a time limit cut off" in found.reason
    assert "continuing=True" in found.reason
    assert not found.at_level(0.9999).contains(BUSY.average)
    assert near(evaluated(limited, contrasts=AVERAGE, continuing=True)["average"], BUSY.average)
    of_episodes = evaluated(limited, contrasts=AVERAGE, continuing=False)["average"]
    assert (of_episodes.status, of_episodes.estimate) == ("ok", found.estimate)


WAYS_PAST_A_LIMIT = {
    "function": lambda: evaluated(limited, continuing=True),
    "several envs": lambda: evaluated(limited, admit_batch, n_envs=3, continuing=True),
    "workers": lambda: evaluated(limited, admit_batch, n_envs=2, n_jobs=2, continuing=True),
    "VecEnv": lambda: evaluated(make_vec_env(limited, 2), admit_batch, continuing=True),
    "SubprocVecEnv": lambda: evaluated(
        make_vec_env(limited, 2, vec_env_cls=SubprocVecEnv), n_steps=6000, continuing=True
    ),
    "SyncVectorEnv": lambda: evaluated(gym.vector.SyncVectorEnv([limited] * 2), admit_batch, continuing=True),
    "wrapper": lambda: wrapped(limited(), 20_000, continuing=True).result(),
    "no gamma": lambda: wrapped(limited(), 20_000, gamma=None, continuing=True).result(),
}


@pytest.mark.parametrize("way", WAYS_PAST_A_LIMIT)
def test_continuing_steps_past_a_time_limit(way):
    result = WAYS_PAST_A_LIMIT[way]()
    assert near(result["average_reward"], BUSY.average)
    assert "episode_return" not in result
    assert result.episodes.count == 0


def test_continuing_is_the_plain_loop_without_the_limit_and_leaves_the_limit_as_it_was():
    queue = LoggedQueue(0.95)
    env = TimeLimit(queue, 20)
    result = evaluated(env, continuing=True)
    assert (queue.resets, len(queue.log)) == (1, 20_000)
    assert result["average_reward"].estimate == pytest.approx(np.mean(queue.log, axis=0)[1])
    env.reset()
    assert [env.step(1)[3] for _ in range(20)] == [False] * 19 + [True]


def test_continuing_steps_past_the_limit_of_a_finite_mdp():
    endless = sn.garnet(10)
    tables = endless.probabilities, endless.next_states, endless.rewards, endless.terminated, endless.start
    found = evaluated(sn.FiniteMDP(*tables, max_episode_steps=3), np.zeros(10), continuing=True)["average_reward"]
    chain = endless.chain(np.zeros(10))
    assert near(found, np.sum(chain.stationary()[chain.state] * chain.probability * chain.reward))


class OwnLimit(Queue):
    def reset(self, **arguments):
        self.age = 0
        return super().reset(**arguments)

    def step(self, action):
        self.age += 1
        state, reward, _, _, info = super().step(action)
        return state, reward, False, self.age == 50, info


class DeclaredLimit(OwnLimit):
    def __init__(self):
        super().__init__()
        self.max_episode_steps = 50


@pytest.mark.parametrize("way_in", [evaluated, lambda env, **options: wrapped(env, 100, **options)])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (OwnLimit, "continuing=True, but the env truncated an episode by a time limit that we cannot step past"),
        (DeclaredLimit, "continuing=True must step past .* DeclaredLimit keeps a limit of 50 steps"),
        (lambda: TimeAwareObservation(gym.make("Pendulum-v1")), "TimeAwareObservation puts the time into"),
        (Chain, "continuing=True says that the task never ends, but the env terminated"),
    ],
)
def test_an_end_that_cannot_be_passed_is_an_error(make, message, way_in):
    with pytest.raises(ValueError, match=message):
        way_in(make(), continuing=True)


def test_a_limit_inside_a_native_vector_env_is_an_error():
    with pytest.raises(ValueError, match="the limit of 500 steps lies inside a vector env"):
        evaluated(gym.make_vec("CartPole-v1", 2), continuing=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrasts": {"x": sn.EpisodeReturn()}}, r"contrasts\['x'\] is a mean over episodes. Use LongRunAverage"),
        ({"n_episodes": 5}, "5 episodes cannot be played"),
        ({"truncation": "terminal"}, 'truncation="terminal" ends it'),
    ],
)
def test_continuing_refuses_options_that_need_an_end(options, message):
    with pytest.raises(ValueError, match=message):
        sn.evaluate_value(Queue(), admit, gamma=0.9, continuing=True, **options)


def test_continuing_must_be_a_flag():
    with pytest.raises(TypeError, match="continuing"):
        evaluated(Queue(), continuing="yes")


def test_with_continuing_false_no_episode_is_cut():
    result = evaluated(LongEpisodes(15_000), continuing=False)
    assert result.episodes.lengths.tolist() == [15_000]
    assert list(result) == ["start", "episode_return"]
    assert "continuing" not in words(result)


def test_a_checkpoint_and_merging_tell_a_continuing_run_from_another(tmp_path):
    options = {"n_steps": 2000, "contrasts": AVERAGE}
    first = evaluated(limited, checkpoint=tmp_path / "run.npz", **options)
    with pytest.raises(ValueError, match="belongs to a run with"):
        evaluated(limited, checkpoint=tmp_path / "run.npz", continuing=True, **options)
    with pytest.raises(ValueError, match="results differ in continuing"):
        sn.merge_results([first, evaluated(limited, continuing=True, seed=1, **options)])


def test_the_offer_of_more_envs_is_not_made_for_a_long_run():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sn.evaluate_value(Queue, admit_batch, n_steps=20_000, contrasts=AVERAGE, seed=0)
    with pytest.warns(sn.EvaluationWarning, match="On a task that never ends, keep to one"):
        sn.evaluate_value(Queue, admit_batch, n_steps=20_000, gamma=0.9, seed=0)


@pytest.mark.parametrize(("command", "models"), [("evaluate", 1), ("compare", 2)])
def test_the_commands_take_continuing(command, models, tmp_path, capsys):
    tiny(PPO, "Pendulum-v1").save(tmp_path / "model.zip")
    arguments = [command, *[str(tmp_path / "model.zip")] * models, "--env", "Pendulum-v1", "--n-steps", "1000"]
    assert main([*arguments, "--continuing", "--json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["intervals"]) == ["start", "average_reward"]


def test_unasked_the_wrapper_gives_the_average_reward_and_the_value_of_its_first_state():
    queue = LoggedQueue(0.95)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = wrapped(queue, 20_000).result()
    assert list(result) == ["start", "episode_return", "average_reward", "td_start"]
    assert queue.resets == 1
    assert result["average_reward"].estimate == pytest.approx(np.mean(queue.log, axis=0)[1])
    assert near(result["td_start"], BUSY.values[0])
    assert (result["td_start"].method, result["td_start"].target) == ("rr-td", "value")
    assert "td_start: the value of the state from which the run began" in words(sn.Result.from_dict(result.to_dict()))


class StartsFull(Queue):
    def reset(self, **arguments):
        super().reset(**arguments)
        self.length = self.room
        return self.length, {}


def test_the_first_state_is_the_one_that_was_played_also_among_rows_that_were_asked_for():
    contrasts = {"first": sn.StartValue(method="rr-td"), "full": sn.StateValue(10)}
    result = wrapped(StartsFull(0.95), 20_000, contrasts=contrasts).result()
    assert near(result["first"], BUSY.values[10])
    assert result["first"].estimate == pytest.approx(result["full"].estimate)


def test_once_an_episode_ends_td_start_is_what_it_is_on_a_task_known_to_end():
    unknown = wrapped(LongEpisodes(4500), 4499, gamma=0.9)
    assert "the run began" in words(quietly(unknown.result))
    unknown.collect(20_000)
    known = wrapped(LongEpisodes(4500), 24_499, gamma=0.9, continuing=False)
    assert quietly(unknown.result)["td_start"] == quietly(known.result)["td_start"]
    assert "the run began" not in words(quietly(unknown.result))


def test_unasked_our_loop_stays_unbroken_for_half_the_budget_and_says_what_it_did_then():
    queue = LoggedQueue(0.95)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = sn.evaluate_value(queue, admit, gamma=0.99, n_steps=20_000, seed=0)
    assert list(result) == ["start", "average_reward"]
    assert queue.resets == 1 + math.ceil(10_000 / 390)
    assert result["average_reward"].estimate == pytest.approx(np.mean(queue.log[:10_000], axis=0)[1])
    assert near(result["average_reward"], BUSY.average)
    assert near(result["start"], BUSY.values[0])
    said = words(sn.Result.from_dict(result.to_dict()))
    assert "episode_return is left out, and the env was later reset every 390 steps" in said
    assert "continuing=True" in said
    assert "continuing=False" in said


def test_a_start_that_can_be_had_from_the_unbroken_run_costs_no_reset():
    mdp = sn.garnet(10)
    result = evaluated(mdp, np.zeros(10))
    assert result.design.restart_every == 0
    assert result["average_reward"]._evidence.count == 20_000
    assert near(result["start"], sn.exact_targets(mdp, np.zeros(10), gamma=0.99).start_value)


def test_with_continuing_true_the_start_is_the_first_state():
    result = evaluated(limited, continuing=True)
    assert near(result["start"], BUSY.values[0])
    assert "start: the value of the state from which the run began" in words(result)


@pytest.mark.parametrize("n_steps", [1500, 20_000])
def test_rows_that_resets_would_mislead_keep_to_the_unbroken_half(n_steps):
    contrasts = {"start": sn.StartValue(), "mean": sn.MeanValue(), "full": sn.StateValue(10), **AVERAGE}
    queue = LoggedQueue(0.95)
    result = evaluated(queue, gamma=0.9, n_steps=n_steps, contrasts=contrasts)
    truth = exact(queue, gamma=0.9)
    assert result["average"].estimate == pytest.approx(np.mean(queue.log[: n_steps // 2], axis=0)[1])
    assert result["mean"]._evidence.count == n_steps // 2
    assert result["mean"].at_level(0.9999).contains(10 * truth.average)
    assert near(result["start"], truth.values[0])


def test_a_comparison_of_tasks_that_never_end_has_both_differences():
    def admit_four(length):
        return int(length < 4)

    result = sn.compare_policies(lambda: Queue(0.95), admit, admit_four, gamma=0.99, n_steps=40_000, seed=0)
    other = exact(Queue(0.95), admit_four)
    assert near(result["average_reward"], BUSY.average - other.average)
    assert near(result["start"], BUSY.values[0] - other.values[0])


@pytest.mark.parametrize(("n_envs", "length"), [(8, 800), (1, 8760)])
def test_long_episodes_keep_their_return(n_envs, length):
    result = evaluated(make_vec_env(lambda: LongEpisodes(length), n_envs), admit_batch)
    assert list(result) == ["start", "episode_return"]
    assert set(result.episodes.lengths) == {length}
    assert result["episode_return"].estimate == pytest.approx(min(length, 4000 - length), abs=30)
    assert result["start"].estimate == pytest.approx(100, abs=1.5)
    assert result.design.restart_every == 0


class Interrupts(Queue):
    def __init__(self, at=math.inf):
        super().__init__(0.95)
        self._left = at

    def step(self, action):
        self._left -= 1
        if not self._left:
            raise KeyboardInterrupt
        return super().step(action)


@pytest.mark.parametrize("at", [7000, 14_000])
def test_a_run_resumes_before_or_after_its_first_reset(at, tmp_path):
    assert evaluated(Interrupts(at), checkpoint=tmp_path / "run.npz").interrupted
    result = evaluated(Interrupts(), checkpoint=tmp_path / "run.npz")
    assert result["average_reward"]._evidence.count == 10_000
    assert near(result["average_reward"], BUSY.average)
    assert near(result["start"], BUSY.values[0])
