"""The pilot's solution and the audit, against the TD equations solved directly."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from sntd_gym.estimators.corrected import FixedTD, Support
from sntd_gym.estimators.learners import PilotedLearner
from sntd_gym.td.audit import Audit
from sntd_gym.td.lstd import fit_dense, fit_sparse

N, PILOT, ROW = 400, 100, np.array([[1.0, -1.0, 0.5]])
RNG = np.random.default_rng(0)
NOW, AFTER = np.eye(3)[RNG.integers(3, size=(2, N))]
REWARDS, DISCOUNTS = RNG.normal(1, 1, N), 0.9 * (RNG.random(N) < 0.8)
pytestmark = pytest.mark.parametrize("store", [np.array, sparse.csr_array])


def solved(n):
    """The sum of the first n steps' A, and their TD solution."""
    matrix = sum(np.outer(NOW[t], NOW[t] - DISCOUNTS[t] * AFTER[t]) for t in range(n))
    return matrix, np.linalg.solve(matrix, REWARDS[:n] @ NOW[:n])


def pilot(store):
    steps = store(NOW[:PILOT]), REWARDS[:PILOT], store(AFTER[:PILOT]), DISCOUNTS[:PILOT]
    if store is np.array:
        return fit_dense(*steps, horizon=N, tolerance=1e-9, equilibrate=True, prior=3.0)
    return fit_sparse(*steps, horizon=N, prior=3.0)


def audited(store):
    audit = Audit.start(pilot(store))
    for part in np.array_split(np.arange(N), 3):
        audit.add(store(NOW[part]), REWARDS[part], store(AFTER[part]), DISCOUNTS[part])
    return audit


def sum_of_squares(w, theta):
    return sum((NOW[t] @ w * (REWARDS[t] + (DISCOUNTS[t] * AFTER[t] - NOW[t]) @ theta)) ** 2 for t in range(N))


def test_the_pilot_solves_the_td_equations_and_their_adjoint(store):
    fit, (matrix, theta) = pilot(store), solved(PILOT)
    assert fit.theta == pytest.approx(theta, rel=1e-5)
    assert fit.adjoint(ROW)[0] @ matrix / PILOT == pytest.approx(ROW, rel=1e-5)


def test_the_audit_solves_the_whole_run(store):
    audit, (matrix, theta) = audited(store), solved(N)
    value, w = audit.solve(ROW)
    assert value == pytest.approx(ROW @ theta, rel=1e-5) and w @ matrix == pytest.approx(ROW, rel=1e-5)
    assert audit.variance(w)[0] == pytest.approx(sum_of_squares(w[0], audit.initial))


def test_the_allowance_is_the_gap_to_the_audit_and_the_variance_that_the_pilot_hid(store):
    learner, (matrix, theta) = object.__new__(PilotedLearner), solved(N)
    learner.audit, w = audited(store), np.linalg.solve(matrix.T, ROW[0])
    half_of_w = N * w[:, None] / 2
    estimator = FixedTD("value", None, ROW, half_of_w, np.array([7.0 * N]), np.zeros(3), 0.0, [], 0, Support())
    found = estimator.allowance(SimpleNamespace(learner=learner, log=SimpleNamespace(steps=N)))
    assert found.error == pytest.approx(7 - ROW @ theta, rel=1e-5)
    assert found.variance[0] == pytest.approx(0.75 * sum_of_squares(w, learner.audit.initial), rel=1e-5)
