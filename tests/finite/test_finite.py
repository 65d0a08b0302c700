import gymnasium as gym
import joblib
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import LAKE_POLICY, LAKE_VALUES, NOISY_LAKE_POLICY, lake, near
from scipy import stats

import sntd_gym as sn
from sntd_gym.finite import stability
from sntd_gym.finite.sampler import Sampler
from sntd_gym.finite.studies import clustered_interval

TABLE = np.random.default_rng(0).normal(size=(16, 3)) / 2


def simulate(chain, terminal, n, seed):
    sampler = Sampler(chain, stationary=True)
    sampler.start(seed)
    steps = sampler.collect(n)
    return (
        TABLE[steps.origin],
        steps.rewards,
        TABLE[steps.arrival],
        np.where(steps.terminated & (terminal == "zero"), 0, 0.9),
    )


@pytest.mark.parametrize("policy", [LAKE_POLICY, lambda s: LAKE_POLICY[s]])
def test_frozen_lake_values(policy):
    exact = sn.exact_targets("FrozenLake-v1", policy, gamma=0.99, stepsize=0.1)
    visited = exact.distribution > 0
    assert exact.value == pytest.approx(LAKE_VALUES, abs=6e-5)
    assert exact.projected[visited] == pytest.approx(exact.value[visited])


def test_random_walk_of_sutton_and_barto():
    moves = (np.eye(7, k=1) + np.eye(7, k=-1))[:, None]
    rewards = np.zeros((7, 1, 7))
    rewards[5, 0, 6] = 1
    walk = sn.FiniteMDP.from_arrays(moves / moves.sum(axis=2, keepdims=True), rewards, start=3, terminal_states=[0, 6])
    assert sn.exact_targets(walk, [0] * 7, gamma=1).value[1:6] == pytest.approx(np.arange(1, 6) / 6)


@pytest.mark.parametrize("terminal", ["zero", "keep"])
def test_stationary_means_match_long_simulations(terminal):
    exact = sn.exact_targets(lake(), NOISY_LAKE_POLICY, TABLE, gamma=0.9, stepsize=0.3, terminal=terminal)
    data = simulate(lake().chain(NOISY_LAKE_POLICY), terminal, 4_000_000, 0)
    for nodes, target in (((1,), exact.stationary), ((1, 2), exact.extrapolated)):
        td = sn.RRTD(3, stepsize=0.3, contrast=np.eye(3), nodes=nodes, burn_in=1000)
        td.update(*data)
        assert td.interval().test(target).p_value > 1e-3
        assert nodes == (1, 2) or td.interval().test(exact.projected).p_value < 1e-3


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_bias_falls_as_a_power_of_the_stepsize(order):
    def bias(stepsize):
        exact = sn.exact_targets(
            lake(), NOISY_LAKE_POLICY, TABLE, gamma=0.9, stepsize=stepsize, nodes=range(1, order + 2)
        )
        return np.linalg.norm(exact.extrapolated - exact.projected)

    assert np.log2(bias(0.002) / bias(0.001)) == pytest.approx(order + 1, abs=0.05)


@pytest.mark.parametrize("terminal", ["zero", "keep"])
def test_omega_is_the_covariance_of_least_squares(terminal):
    exact = sn.exact_targets(lake(), NOISY_LAKE_POLICY, TABLE, gamma=0.9, terminal=terminal)
    now, rewards, after, discounts = (
        column.reshape(600, 4000, -1) for column in simulate(lake().chain(NOISY_LAKE_POLICY), terminal, 2_400_000, 1)
    )
    transposed = now.transpose(0, 2, 1)
    errors = np.linalg.solve(transposed @ (now - discounts * after), transposed @ rewards)[..., 0] - exact.projected
    ratios = np.linalg.eigvals(np.linalg.solve(exact.covariance, 4000 * errors.T @ errors / 600)).real
    assert ratios == pytest.approx(np.ones(3), abs=0.25)


def test_stability_thresholds_follow_appendix_a():
    mdp, policy, table = sn.garnet(16, seed=1), np.full((16, 4), 0.25), TABLE
    exact, chain = sn.exact_targets(mdp, policy, table, gamma=0.5), mdp.chain(policy)
    found, moves = exact.stability(p=3), chain.expect(chain.successors()).toarray()
    mean = table.T @ np.diag(exact.distribution) @ (table - 0.5 * moves @ table)
    assert mean.T @ found.lyapunov + found.lyapunov @ mean == pytest.approx(np.eye(3))
    root = np.linalg.cholesky(found.lyapunov).T
    updates = [np.outer(table[s], table[s] - 0.5 * table[t]) for s, t in zip(*moves.nonzero(), strict=True)]
    assert found.update_bound == pytest.approx(max(np.linalg.norm(root @ a @ np.linalg.inv(root), 2) for a in updates))
    for lag in range(20):
        distance = np.abs(np.linalg.matrix_power(moves, lag) - exact.distribution).sum(axis=1).max()
        assert distance <= found.mixing_constant * found.mixing_rate ** (lag + 1) + 1e-12
    s, k, block = np.longdouble(found.alpha_root), found.update_bound, found.block_length
    delta = (1 + s * k) ** block - 1
    left = 3 * (delta - s * block * k) + (1 + delta) ** 3 - 1 - 3 * delta
    assert left == pytest.approx(3 * s * block / np.linalg.eigvalsh(found.lyapunov)[-1] / 8, rel=1e-3)
    assert found.alpha_fix == found.alpha_stab / 2
    with pytest.raises(ValueError, match="periodic"):
        stability.mixing_constants(np.eye(2)[::-1], np.full(2, 0.5))


def test_the_sampler_draws_outcomes_with_their_probabilities():
    chain = lake().chain(NOISY_LAKE_POLICY)
    sampler = Sampler(chain, 20_000, stationary=True)
    sampler.start(0)
    outcomes = sampler.outcomes(5)[0][-20_000:]
    expected = 20_000 * chain.stationary()[chain.state] * chain.probability
    counts = np.bincount(outcomes, minlength=len(expected))
    assert (
        counts[expected == 0].sum() == 0 and stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-3
    )


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_generators():
    fast, slow, policy = sn.garnet(30, seed=2), sn.garnet(30, seed=2, laziness=0.9), np.full((30, 4), 0.25)
    check_env(slow)
    a, b = (sn.exact_targets(mdp, policy, np.eye(30)[:, :2], gamma=0.5) for mdp in (fast, slow))
    assert a.distribution == pytest.approx(b.distribution) and b.stability().mixing_rate > a.stability().mixing_rate
    assert near(
        sn.evaluate_value(slow, lambda s: 0, gamma=0.5, n_steps=40_000, seed=0, contrasts={"m": sn.MeanValue()})["m"],
        (exact := sn.exact_targets(slow, [0] * 30, gamma=0.5)).distribution @ exact.value,
    )
    values = [
        sn.exact_targets(sn.random_frozen_lake(seed=s), np.full((64, 4), 0.25), gamma=0.99).start_value
        for s in (0, 0, 1)
    ]
    assert 0 < values[0] == values[1] != values[2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sn.exact_targets("CartPole-v1", [0], gamma=0.9), "transition table"),
        (lambda: sn.exact_targets(gym.wrappers.ClipReward(lake(), 0, 0.5), LAKE_POLICY, gamma=0.9), "ClipReward"),
        (lambda: sn.exact_targets(sn.garnet(5), [0] * 5, gamma=1), "gamma=1"),
        (lambda: sn.exact_targets(lake(), lambda s: np.random.default_rng().integers(4), gamma=0.9), "probabilities"),
        (lambda: sn.exact_targets(lake(), LAKE_POLICY, gamma=0.9).stationary, "stepsize="),
        (lambda: sn.FiniteMDP.from_arrays(np.ones((2, 1, 2)), 0), "sum 2"),
        (lambda: sn.coverage_study(sn.Case(lake(), LAKE_POLICY, {"typo": 1}, {"gamma": 0.9})), "typo"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def cases():
    policy, mdps = np.full((10, 4), 0.25), [sn.garnet(10, seed=seed) for seed in range(4)]
    truths = [{"start": sn.exact_targets(mdp, policy, gamma=0.9).start_value} for mdp in mdps]
    return [
        sn.Case(mdp, policy, truth, {"gamma": 0.9, "n_steps": 4000}) for mdp, truth in zip(mdps, truths, strict=True)
    ]


def test_a_study_reports_coverage_and_resumes(tmp_path, monkeypatch):
    from sntd_gym.finite import studies

    path, calls, run = tmp_path / "study.jsonl", [], studies.run_quietly

    def interrupted_once(collectors):
        calls.append(1)
        if len(calls) == 30:
            raise KeyboardInterrupt
        return run(collectors)

    expected = sn.coverage_study(cases(), 15, n_jobs=1)
    monkeypatch.setattr(studies, "run_quietly", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        sn.coverage_study(cases(), 15, n_jobs=1, checkpoint=path)
    assert sn.coverage_study(cases(), 15, n_jobs=1, checkpoint=path) == expected and len(calls) == 61
    found = expected["start"]
    assert found.coverage_interval[0] < 0.95 < found.coverage_interval[1]
    assert found.coverage_interval[0] < found.coverage <= found.coverage_interval[1]
    with pytest.raises(ValueError, match="other arguments"):
        sn.coverage_study(cases(), 15, seed=1, checkpoint=path)


def test_clustered_intervals_are_t_intervals_on_equal_clusters():
    values = np.random.default_rng(0).normal(size=(6, 10))
    expected = stats.ttest_1samp(values.mean(axis=1), 0).confidence_interval()
    assert clustered_interval(values.ravel(), np.repeat(range(6), 10)) == pytest.approx(tuple(expected))


def test_local_cores_and_a_dask_cluster_give_identical_results():
    from distributed import Client, LocalCluster

    def work(**how):
        lanes = sn.evaluate_many("FrozenLake-v1", [LAKE_POLICY] * 4, gamma=0.99, n_steps=5000, **how)
        boxes = sn.evaluate_many("CartPole-v1", [lambda x: int(x[2] > 0)] * 2, gamma=0.9, n_steps=3000, **how)
        return sn.coverage_study(cases(), 3, **how), sn.merge_results(lanes), boxes

    serial = work(n_jobs=1)
    assert work(n_jobs=2) == serial and near(serial[1]["start"], 0.542) and serial[1].n_steps == 20_000
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **local) as cluster,
        Client(cluster),
        joblib.parallel_config("dask"),
    ):
        assert work() == serial


def test_a_step_that_was_replaced_on_the_instance_is_taken():
    env = sn.FiniteMDP.from_env(gym.make("FrozenLake-v1"))
    env.step = lambda action: (0, 7.0, True, False, {})
    with pytest.warns(sn.EvaluationWarning, match="no variation"):
        result = sn.evaluate_value(env, [0] * 16, n_steps=200, contrasts={"return": sn.EpisodeReturn()})
    assert result["return"].estimate == 7
