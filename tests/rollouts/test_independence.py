"""Checks that forbid lanes, even on the user's word."""

import itertools
import threading

import gymnasium as gym
import numpy as np
import pytest
from helpers import (
    BOX,
    Chain,
    Toss,
    as_vector,
    assert_calibrated,
    evaluate,
    idle,
    idle_batch,
    near,
    plain_loop,
    quietly,
)
from stable_baselines3.common.vec_env import VecEnvWrapper

import sntd_gym as sn

SIMULATORS = {}


class Client:
    """A handle to a simulator elsewhere, as PyBullet's is."""

    def __init__(self):
        self.key = len(SIMULATORS)
        SIMULATORS[self.key] = 0

    def close(self):
        SIMULATORS[self.key] = None


class Finalized(Client):
    def __del__(self):
        self.close()


class Simulated(Chain):
    def __init__(self, client):
        super().__init__()
        self.client = client

    def reset(self, *, seed=None, options=None):
        SIMULATORS[self.client.key] *= 0
        return 0, {}

    def step(self, action):
        SIMULATORS[self.client.key] += 1
        return min(SIMULATORS[self.client.key], 3), 1.0, SIMULATORS[self.client.key] >= 3, False, {}

    def close(self):
        self.client.close()


@pytest.mark.parametrize("form", ["instance", "finalized", "function"])
def test_copies_that_share_a_simulator(form):
    client = Finalized() if form == "finalized" else Client()
    env = (lambda: Simulated(client)) if form == "function" else Simulated(client)
    for result in (evaluate(env, n_steps=8000), evaluate(env, idle_batch, n_envs=4)):
        assert result["episode_return"].estimate == 3 and result.design.n_envs == 1
    assert quietly(sn.compare_policies, env, idle, idle, gamma=0.9, n_steps=2000)["start"].estimate == 0
    assert SIMULATORS[client.key] is not None


class Scenarios(Chain):
    """Ten of ten steps. The first five pay 0.9 a step, and the rest 0.1."""

    def __init__(self):
        super().__init__()
        self.index, self.queue = -1, list(range(10))

    def reset(self, *, seed=None, options=None):
        self.pay = 0.9 if self.scenario() < 5 else 0.1
        return super().reset(seed=seed)

    def scenario(self):
        self.queue = [*self.queue[1:], self.queue[0]]
        return self.queue[-1]

    def step(self, action):
        self.state += 1
        return 0, self.pay, self.state == 10, False, {}


class Indexed(Scenarios):
    def scenario(self):
        self.index = (self.index + 1) % 10
        return self.index


class Cycled(Scenarios):
    def scenario(self):
        self.order = getattr(self, "order", None) or itertools.cycle(range(10))
        return next(self.order)


class Iterated(Scenarios):
    def __init__(self):
        super().__init__()
        self.order = itertools.cycle(range(10))

    def scenario(self):
        return next(self.order)


@pytest.mark.parametrize("kind", [Scenarios, Indexed, Cycled, Iterated])
@pytest.mark.parametrize("made", [False, True])
def test_resets_that_walk_through_a_list(kind, made):
    result = evaluate(kind if made else kind(), idle_batch, n_steps=1020, n_envs=20)
    assert result["episode_return"].estimate == pytest.approx(5, abs=0.1) and result.design.n_envs == 1


@pytest.mark.filterwarnings("ignore:.*episodes not independent")
def test_a_curriculum_that_moves_only_when_an_episode_ends():
    class Curriculum(Chain):
        level = 0

        def step(self, action):
            self.state += 1
            if self.state == 50:
                self.level = min(self.level + 1, 30)
            return 0, float(self.level), self.state == 50, False, {}

    with pytest.warns(sn.EvaluationWarning, match="one env, not 4"):
        result = sn.evaluate_value(Curriculum, idle_batch, gamma=0.9, n_steps=2000, n_envs=4)
    assert result.episodes.returns.tolist() == [50 * min(k, 30) + (k < 30) for k in range(38)]  # The trial took two.


def smoothing_in_a_closure():
    mean = np.zeros(4, np.float32)
    return lambda x: np.divide(mean + x, 2, out=mean).copy()


def smoothing_in_a_list():
    means = [0]

    def smooth(x):
        means[0] = (means[0] + x) / 2
        return means[0]

    return smooth


class Smoothing:
    mean = 0

    def __call__(self, x):
        self.mean = (self.mean + x) / 2
        return self.mean


@pytest.mark.parametrize("kind", [smoothing_in_a_closure, smoothing_in_a_list, Smoothing])
@pytest.mark.parametrize("made", [False, True])
def test_a_function_with_a_state_inside_gymnasiums_wrapper(kind, made):
    def make(smooth):
        return gym.wrappers.TransformObservation(gym.make("CartPole-v1"), smooth, None)

    def balance(x):
        return int(x[2] + x[3] / 2 > 0)

    shared, batched = kind(), sn.BatchPolicy(lambda x: np.array([balance(each) for each in x]))
    result = evaluate((lambda: make(shared)) if made else make(shared), batched, n_steps=10_000, n_envs=4)
    assert result.design.n_envs == 1
    assert result.episodes.returns[1:].tolist() == plain_loop(make(kind()), balance, result.episodes.count)[1:]


def test_a_formula_and_the_global_generators_cost_no_lanes():
    class Careless(Chain):
        def step(self, action):
            return 3, np.random.normal(), True, False, {}  # noqa: NPY002

    result = evaluate(lambda: gym.wrappers.TransformReward(Careless(), lambda r: r + 1), idle_batch, n_envs=4)
    assert result.design.n_envs == 4 and result.n_steps == 2000 and near(result["start"], 1)


def test_a_function_that_makes_another_task_each_time():
    rng = np.random.default_rng(0)
    with pytest.warns(sn.EvaluationWarning, match="chance outlives reset.., or differs"):
        result = sn.evaluate_value(
            lambda: Toss(0.5 + 1e-9 * rng.random()), idle_batch, gamma=0.9, n_steps=400, n_envs=4
        )
    assert result.design.n_envs == 1


def test_a_comparison_that_is_saved_needs_two_envs_that_leave_each_other_alone(tmp_path):
    def compare(env, name):
        return quietly(sn.compare_policies, env, idle, idle, gamma=0.9, n_steps=400, checkpoint=tmp_path / name)

    assert compare(Chain, "a")["start"].estimate == compare(Chain(), "b")["start"].estimate == 0
    client = Client()
    for env in (Simulated(client), lambda: Simulated(client)):
        with pytest.raises(ValueError, match="Pass a pair of envs"):
            compare(env, "c")


class Single(Toss):
    lock = threading.Lock()

    def __init__(self):
        if not self.lock.acquire(blocking=False):
            raise RuntimeError("the simulator is in use")
        super().__init__()

    def close(self):
        self.lock.release()


def test_an_env_that_can_exist_only_once():
    gym.register("Single-v0", Single, max_episode_steps=5)
    assert near(evaluate("Single-v0", idle_batch, n_steps=4000, n_envs=2)["success_rate"], 0.5)
    for n_envs in (None, 1):
        gap = quietly(sn.compare_policies, "Single-v0", idle, idle, gamma=0.9, n_steps=4000, n_envs=n_envs)
        assert gap["start"].estimate == 0
    assert not Single.lock.locked()


def test_a_policy_that_reads_the_env_gets_that_env():
    class Hidden(Chain):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.cue = int(self.np_random.integers(2))
            return 0, {}

        def step(self, action):
            return 3, float(action == self.cue), True, False, {}

    env = Hidden()
    for policy in (lambda s: env.cue, sn.BatchPolicy(lambda batch: np.full(len(batch), env.cue))):
        assert evaluate(env, policy, n_envs=4)["episode_return"].estimate == 1


class Games(gym.vector.VectorEnv):
    """Two games of four agents, who share a coin flip a step for ten steps. It has SuperSuit's interface."""

    num_envs, observation_space, action_space = 8, gym.spaces.Discrete(11), gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.rng, self.age = self.rng if seed is None else np.random.default_rng(seed), 0
        return np.zeros(8, int), [{}] * 8

    def step(self, actions):
        self.age = (self.age + 1) % 10
        ends, infos = np.full(8, self.age == 0), [{"terminal_observation": 10} if self.age == 0 else {}] * 8
        return np.full(8, self.age), self.rng.integers(2, size=2).repeat(4), ends, np.zeros(8, bool), infos


class ForSB3(VecEnvWrapper):
    def __init__(self, venv):
        vars(self).update(
            venv=venv, num_envs=8, observation_space=venv.observation_space, action_space=venv.action_space
        )

    def reset(self):
        return self.venv.reset()[0]

    def step(self, actions):
        observations, rewards, ends, _, infos = self.venv.step(actions)
        return observations, rewards, ends, infos

    def __getattr__(self, name):
        raise AttributeError(name)

    step_wait = None


@pytest.mark.parametrize("wrap", [lambda env: env, ForSB3])
def test_agents_of_one_game_count_as_one(wrap):
    found = [evaluate(wrap(Games()), seed=seed)["episode_return"] for seed in range(60)]
    assert all(each.status == "ok" for each in found)
    assert_calibrated(found, 5)
    assert np.mean([each.half_width for each in found]) == pytest.approx(2 * (2.5 / 50) ** 0.5, rel=0.15)


@pytest.mark.parametrize("name", ["RecordEpisodeStatistics", "DictInfoToList", "ClipReward", "FlattenObservation"])
def test_gymnasiums_vector_wrappers(name):
    def make():
        return gym.make_vec("CartPole-v1", 4, "sync")

    env = getattr(gym.wrappers.vector, name)(make(), *[-1, 1] * (name == "ClipReward"))
    assert evaluate(env)["episode_return"] == evaluate(make())["episode_return"]


def test_reset_options_and_text_in_an_observation():
    class Mission(Chain):
        def __init__(self):
            super().__init__(
                gym.spaces.Dict(at=BOX, text=gym.spaces.Text(9)), lambda s: {"at": as_vector(s), "text": "go"}
            )

        def reset(self, *, seed=None, options=None):
            self.reward = options.pop("pay")
            return super().reset(seed=seed)

    assert evaluate(
        Mission, sn.BatchPolicy(lambda x: 0 * x["at"][:, 0].astype(int)), reset_options={"pay": 2}, n_envs=2
    )["start"].estimate == pytest.approx(5.42)
    with pytest.raises(ValueError, match="reset_options"):
        evaluate(gym.vector.SyncVectorEnv([Chain]), reset_options={"pay": 2})


def test_a_checkpoint_knows_the_envs_inside_a_vector_env(tmp_path):
    def env(g):
        return gym.vector.SyncVectorEnv([lambda: gym.make("Pendulum-v1", g=g)] * 2)

    for run in (
        evaluate,
        lambda env, policy, **options: quietly(
            sn.evaluate_many, env, [policy], gamma=0.9, n_steps=500, n_jobs=1, **options
        ),
    ):
        path = tmp_path / run.__name__.strip("<>")
        assert run(env(10), idle, checkpoint=path) == run(env(10), idle, checkpoint=path)
        with pytest.raises(ValueError, match="use another path"):
            run(env(1), idle, checkpoint=path)
