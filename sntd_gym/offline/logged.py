"""Intervals for the evaluations that SB3's own callback logged."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sntd_gym.analysis.question import DEFAULTS, Question
from sntd_gym.analysis.recorded import analyse_steps
from sntd_gym.data.boundary import Boundary
from sntd_gym.data.columns import SUCCESS
from sntd_gym.data.provenance import Provenance
from sntd_gym.data.transitions import Transitions
from sntd_gym.results import history, runs
from sntd_gym.results.result import Result


def any_history(path: Path) -> list[Result]:
    """Our history in a folder or a file, or else what SB3's `evaluations.npz` gives."""
    theirs = path if path.suffix == ".npz" else path / runs.SB3_FILE
    if not theirs.is_file() or (path.is_dir() and history.file_of(path, None).exists()):
        return history.load_history(path)
    timesteps, tables = runs.read_sb3(theirs)
    contrasts: dict = {name: DEFAULTS[name] for name in ("episode_return", "success_rate") if name in tables}
    results = []
    for row, returns in enumerate(tables["episode_return"]):
        n = len(returns)
        lengths = tables["episode_length"][row] if "episode_length" in tables else [1] * n
        info = {SUCCESS: np.append(tables["success_rate"][row], [0] * n)[:n]} if "success_rate" in tables else {}
        ends, lane = np.ones(n, bool), np.zeros(n, np.int64)
        steps = Transitions(rewards=returns, terminated=ends, truncated=~ends, lane=lane, info=info)
        result = analyse_steps(Question(boundary=Boundary(1.0), contrasts=contrasts), Provenance(1), steps)
        results.append(replace(result, n_steps=int(sum(lengths)), timesteps=timesteps[row], path=[]))
    return results
