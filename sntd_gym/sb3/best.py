"""Which evaluation is the best so far, and saving its model."""

import math
import pickle
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm

from sntd_gym._support import files
from sntd_gym.evaluation.result import Result
from sntd_gym.inference import interval

# Ranking claims no confidence, and a nearly solved task must not lose to a worse policy with more failures.
_RANKED_BY_BOUND = (interval.OK, interval.RARE_EVENTS, interval.TOO_FEW_EPISODES)


def score(result: Result, name: str) -> float:
    """The lower bound, or the estimate where there is no variation. NaN if neither can be used."""
    found = result.get(name)
    if not isinstance(found, interval.Interval) or result.interrupted:
        return math.nan
    if found.status == interval.NO_VARIATION:
        return found.estimate
    return found.low if found.status in _RANKED_BY_BOUND else math.nan


def save_model(model: BaseAlgorithm, folder: Path) -> None:
    """Replace the files whole, so that a killed process leaves the previous best."""
    with files.replacing(folder / "best_model.zip") as file:
        model.save(file)  # type: ignore[arg-type]
    if (normalizer := model.get_vec_normalize_env()) is not None:
        with files.replacing(folder / "best_vecnormalize.pkl") as file:
            pickle.dump(normalizer, file)  # The format of VecNormalize.save.
