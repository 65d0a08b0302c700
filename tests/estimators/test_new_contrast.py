"""A mean over steps is added as docs/architecture.md says, and every way in gives its value or refuses it by name."""

import pickle
from dataclasses import dataclass
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from helpers import Chain, evaluate, idle, idle_batch, near, quietly
from models import tiny
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stored_runs import Counted

import sntd_gym as sn
from sntd_gym._support.state import stored
from sntd_gym.data.columns import Column
from sntd_gym.estimators.base import Estimator


@stored("step-mean", "target sums column")
@dataclass
class StepMean(Estimator):
    column: str
    method = "mean"

    def terms(self, block):
        return self._by_unit(block, block.steps.info[self.column])


@dataclass(frozen=True)
class MeanCost(sn.Contrast):
    column = Column("cost", "sum")

    def estimator(self):
        return StepMean("value", None, self.column.name)


TOY = {"toy": MeanCost()}
TRUTH = 2.0


class Costly(Chain):
    """Every episode has three steps that pay 1. Only their costs vary, about 1, 2 and 3 plus the action."""

    def __init__(self, costs=None):
        super().__init__()
        self.costs = [] if costs is None else costs

    def step(self, action):
        *step, _ = super().step(action)
        self.costs.append(self.np_random.normal(self.state + action))
        return *step, {"cost": self.costs[-1]}


def played(env, steps=900):
    env.reset(seed=0)
    for _ in range(steps):
        if env.step(0)[2]:
            env.reset()
    return env


def wrapped(env, **options):
    env = sn.PolicyEvaluationWrapper(env, idle, gamma=0.9, contrasts=TOY, **options)
    env.reset(seed=0)
    env.collect(900)
    return env.result()


def added(env, is_pickled=False):
    evaluator = sn.Evaluator(contrasts=TOY)
    for step, cost in enumerate(played(env, 9000).costs, 1):
        evaluator.add(1.0, step % 3 == 0, False, info={"cost": np.array([cost])})
        if is_pickled and step == 5000:
            evaluator = pickle.loads(pickle.dumps(evaluator))
    return evaluator.result()


def with_steps(env):
    costs = np.reshape(played(env).costs, (-1, 3))
    return [SimpleNamespace(rewards=np.ones(3), terminations=[0, 0, 1], infos={"cost": own}) for own in costs]


def merged(env):
    return sn.merge_results([evaluate(env, contrasts=TOY, seed=seed) for seed in range(3)])


WAYS_IN = {
    "evaluate_value": lambda env: sn.evaluate_value(env, idle, n_steps=900, contrasts=TOY, seed=0),
    "a budget in episodes": lambda env: sn.evaluate_value(env, idle, n_episodes=300, contrasts=TOY, seed=0),
    "beside values": lambda env: evaluate(env, contrasts=TOY | {"start": sn.StartValue(), "one": sn.StateValue(1)}),
    "a Design": lambda env: evaluate(env, contrasts=TOY, design=sn.Design(0.1)),
    "a band": lambda env: evaluate(env, contrasts=TOY, band=True),
    "the wrapper": wrapped,
    "the wrapper with a Design": lambda env: wrapped(env, design=sn.Design(0.1)),
    "watch": lambda env: played(sn.watch(env, contrasts=TOY)).result(),
    "an Evaluator": added,
    "a pickled Evaluator": lambda env: added(env, is_pickled=True),
    "episodes with steps": lambda env: sn.evaluate_episodes(with_steps(env), contrasts=TOY),
    "merged runs": merged,
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_it_is_the_mean_of_the_steps_that_were_taken(way):
    env = Costly()
    found = WAYS_IN[way](env)["toy"]
    assert found.estimate == pytest.approx(np.mean(env.costs))
    assert (found.method, found.target) == ("series", "value")
    assert near(found, TRUTH)


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_a_vector_envs_resets_are_no_steps(mode):
    costs = []
    env = gym.vector.SyncVectorEnv([lambda: Costly(costs)] * 3, autoreset_mode=mode)
    found = evaluate(env, idle_batch, contrasts=TOY)["toy"]
    assert found.estimate == pytest.approx(np.mean(costs))
    assert near(found, TRUTH)


def test_on_envs_of_our_own():
    assert near(evaluate(Costly, idle_batch, n_envs=4, contrasts=TOY)["toy"], TRUTH)


def test_in_a_comparison():
    result = quietly(
        sn.compare_policies, Costly, lambda state: int(state == 0), idle, n_steps=1800, contrasts=TOY, seed=0
    )
    assert near(result["toy"], 1 / 3)


def test_a_run_that_is_resumed(tmp_path):
    options = {"contrasts": TOY, "n_steps": 6000, "checkpoint": tmp_path / "run.npz"}
    assert evaluate(Costly, Counted(idle, at=4501), **options).n_steps == 4500
    result = evaluate(Costly, Counted(idle), **options)
    assert result.n_steps == 6000
    assert near(result["toy"], TRUTH)


def test_in_the_callback():
    stop = sn.StopTrainingOnValueThreshold(1.5, worst_case=0, verbose=0)
    callback = sn.SNInferenceCallback(Costly, eval_freq=8, n_eval_steps=900, contrasts=TOY, callback_after_eval=stop)
    with pytest.warns(sn.EvaluationWarning, match="toy is no mean over episodes"):
        model = tiny(PPO, Costly(), n_steps=16, batch_size=16).learn(16, callback)
    mean_action = model.predict(np.arange(3), deterministic=True)[0].mean()
    assert near(callback.best_result["toy"], TRUTH + mean_action)
    assert model.num_timesteps == 8


def test_counted_reset_steps_are_noticed():
    evaluator = sn.Evaluator(contrasts=TOY)
    for step, cost in enumerate(np.random.default_rng(0).normal(TRUTH, size=1000)):
        is_reset = step % 4 == 3
        evaluator.add(1 - is_reset, step % 4 == 2, False, info={"cost": np.array([0.0 if is_reset else cost])})
    assert quietly(evaluator.result)["toy"].status == "steps misread"


def test_there_is_no_estimate_before_the_first_step():
    assert np.isnan(quietly(sn.Evaluator(contrasts=TOY).result)["toy"].estimate)


def by_eval_callback():
    callback = sn.EvalCallback(make_vec_env(Costly))
    callback.value_options = {"contrasts": TOY}
    tiny(PPO, Costly()).learn(1, callback)


REFUSALS = {
    "a table": lambda: sn.evaluate_episodes({"return": [3.0] * 6, "cost": [6.0] * 6}, contrasts=TOY),
    "a list": lambda: sn.evaluate_episodes([3.0] * 6, contrasts=TOY),
    "a baseline": lambda: sn.evaluate_episodes(with_steps(Costly()), baseline=with_steps(Costly()), contrasts=TOY),
    "a band over episodes": lambda: sn.evaluate_episodes(with_steps(Costly()), band=True, contrasts=TOY),
    "EvalCallback": by_eval_callback,
}


@pytest.mark.parametrize("way", REFUSALS)
def test_a_way_in_that_needs_episodes_refuses_it_by_name(way):
    with pytest.raises(ValueError, match="'toy'"):
        REFUSALS[way]()


def test_a_contrast_without_an_estimator_is_refused_at_once():
    class Bare(sn.Contrast):
        pass

    with pytest.raises(TypeError, match="Bare has no estimator"):
        sn.Evaluator(contrasts={"bare": Bare()})
