"""The jobs: each simulates the trajectories of one instance, and returns one row for each interval."""

import math
import time
import tracemalloc
import warnings

import numpy as np

import sntd_gym as sn
from paper.instances import Problem
from sntd_gym.td.recursion import Recursion

RULES = {
    "Huo-BM-0.3": {"exponent": 0.3, "deletion": 0.0, "student": False},
    "Huo-BM-pilot": {"exponent": 0.1, "deletion": 0.1, "student": True},
}
METHODS = ["RR-SN", *RULES, "No-RR SN"]
PILOT_GRID = {
    f"{exponent} {deletion} {'t' if student else 'N'}": {"exponent": exponent, "deletion": deletion, "student": student}
    for exponent in (0.1, 0.2, 0.3, 0.4, 0.5)
    for deletion in (0.0, 0.1, 0.2)
    for student in (False, True)
}
EXPONENTS = [0.2, 1 / 4, 1 / 3, 1 / 2, 0.6]


class Methods:
    """All methods at one stepsize. The run without extrapolation is the first level of the run with it."""

    def __init__(self, problem, stepsize, burn_in, horizons, rules=(), initial=None):
        self.recursion = Recursion.start(sn.Design(stepsize, initial=initial), stepsize, problem.contrast[None])
        self.normalizers = {"RR-SN": sn.SelfNormalizer(), "No-RR SN": sn.SelfNormalizer()}
        self.batches = {name: sn.BatchMeans(horizons, **rule) for name, rule in dict(rules).items()}
        self.burn_in, self.due, self.n, self.intervals = burn_in, list(horizons), 0, []

    def update(self, block):
        if not self.due:
            return
        single = np.empty(len(block[1]))
        extrapolated = self.recursion.advance(*block, base=single)[:, 0]
        start = min(self.burn_in, len(single))
        self.burn_in -= start
        while self.due and start < len(single):
            stop = min(len(single), start + self.due[0] - self.n)
            for name, method in (self.normalizers | self.batches).items():
                method.update((single if name == "No-RR SN" else extrapolated)[start:stop])
            self.n, start = self.n + stop - start, stop
            if self.n == self.due[0]:
                self.intervals += [(name, self.n, each.interval()) for name, each in self.normalizers.items()]
                self.intervals += [(name, self.n, each.interval(horizon=self.n)) for name, each in self.batches.items()]
                self.due.pop(0)

    def rows(self, problem, targets, **labels):
        for method, horizon, found in self.intervals:
            own = targets[method == "No-RR SN"]
            half = 0.0 if math.isnan(found.low) else found.half_width
            errors = {"error": found.estimate - own, "shift": own - problem.projected, "half_width": half}
            yield {**vars(problem.instance), **labels, "method": method, "n": horizon, **errors}


def _run(problem, runs, n, *keys):
    warnings.simplefilter("ignore", sn.EvaluationWarning)
    for block in problem.trajectory(n, *keys):
        for methods in runs:
            methods.update(block)


def fixed_stepsizes(instance, trajectories, n, stepsizes, pilot):
    """Coverage at every stepsize, and along the way at 0.02. The burn-ins are the paper's at n = 1e6."""
    problem, rows = Problem(instance), []
    burn_ins = {a: math.ceil((2000 / a if instance.is_lake else 200_000) * n / 10**6) for a in stepsizes}
    targets = {a: problem.targets(a) for a in stepsizes}
    along = [n * k // 100 for k in (1, 2, 5, 10, 20, 35, 50, 75, 100)]
    for trajectory in range(trajectories):
        runs = {
            a: Methods(
                problem, a, burn_ins[a], along if a == 0.02 and not pilot else [n], PILOT_GRID if pilot else RULES
            )
            for a in stepsizes
        }
        _run(problem, runs.values(), n + max(burn_ins.values()), 1, trajectory)
        rows += [row for a in stepsizes for row in runs[a].rows(problem, targets[a], stepsize=a)]
    return rows


def horizon_indexed(instance, trajectories, n, warm_steps):
    """Every exponent from zero, and 1/3 from a warm start on an independent chain as well."""
    problem, rows = Problem(instance), []
    stepsizes = {nu: sn.HorizonIndexed(0.4, nu).at(n) for nu in EXPONENTS}
    targets = {nu: problem.targets(a) for nu, a in stepsizes.items()}
    for trajectory in range(trajectories):
        warming = Methods(problem, stepsizes[1 / 3], warm_steps, [n])
        _run(problem, [warming], warm_steps, 2, n, trajectory)
        runs = {(nu, "zero"): Methods(problem, a, 0, [n]) for nu, a in stepsizes.items()}
        runs[1 / 3, "warm"] = Methods(problem, stepsizes[1 / 3], 0, [n], initial=warming.recursion.theta[0])
        _run(problem, runs.values(), n, 3, n, trajectory)
        rows += [row for (nu, start), run in runs.items() for row in run.rows(problem, targets[nu], nu=nu, start=start)]
    return rows


def cost(instance, n):
    """Each method by itself on five paths with 201 horizons: median seconds, peak and persistent memory."""
    problem, horizons = Problem(instance), np.linspace(n // 200, n, 201).astype(int).tolist()

    def one_path(method, path):
        design = sn.Design(0.02, nodes=(1,) if method == "No-RR SN" else (1, 2))
        recursion, due, seen = Recursion.start(design, 0.02, problem.contrast[None]), list(horizons), 0
        summary = sn.BatchMeans(horizons, **RULES[method]) if method in RULES else sn.SelfNormalizer()
        for block in problem.trajectory(n, 4, path):
            x = recursion.advance(*block)[:, 0]
            while len(x):
                part, x = x[: due[0] - seen], x[due[0] - seen :]
                summary.update(part)
                if (seen := seen + len(part)) == due[0]:
                    summary.interval(**({"horizon": seen} if method in RULES else {}))
                    due.pop(0)
        return recursion, summary

    warnings.simplefilter("ignore", sn.EvaluationWarning)
    seconds, rows = {method: [] for method in METHODS}, []
    for _ in range(6):
        for method in METHODS:
            began = time.perf_counter()
            for path in range(5):
                one_path(method, path)
            seconds[method].append(time.perf_counter() - began)
    for method in METHODS:
        tracemalloc.start()
        kept = one_path(method, 0)
        state, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        boundaries = len(getattr(kept[1], "boundaries", ()))
        rows.append(
            {
                "method": method,
                "seconds": np.median(seconds[method][1:]),
                "state": state,
                "peak": peak,
                "boundaries": boundaries,
            }
        )
    return rows
