"""Intervals for the evaluations that SB3's own callback logged."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from sntd_gym.collect.monitors import End
from sntd_gym.collect.recorded import Recorded
from sntd_gym.results import history, runs
from sntd_gym.results.result import Result
from sntd_gym.run.collector import Collector
from sntd_gym.run.loop import evaluate
from sntd_gym.run.settings import DEFAULTS, make_settings


def any_history(path: Path) -> list[Result]:
    """Our history in a folder or a file, or else what SB3's `evaluations.npz` gives."""
    theirs = path if path.suffix == ".npz" else path / runs.SB3_FILE
    if not theirs.is_file() or (path.is_dir() and history.file_of(path, None).exists()):
        return history.load_history(path)
    timesteps, tables = runs.read_sb3(theirs)
    contrasts = {name: DEFAULTS[name] for name in ("episode_return", "success_rate") if name in tables}
    results = []
    for row, returns in enumerate(tables["episode_return"]):
        n = len(returns)
        lengths = tables["episode_length"][row] if "episode_length" in tables else [1] * n
        successes: list[Any] = [*tables["success_rate"][row], *[0] * n] if "success_rate" in tables else [None] * n
        ends = {k: End(0, True, (returns[k], lengths[k]), successes[k]) for k in range(n)}
        settings = make_settings(None, n_episodes=n, contrasts=contrasts, seed=0)
        result = evaluate([Collector(Recorded([0] * n, returns.tolist(), ends, None), settings)])
        results.append(replace(result, n_steps=int(sum(lengths)), timesteps=timesteps[row], path=[]))
    return results
