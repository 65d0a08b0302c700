"""One status can have several causes. Ranking, stopping and pooling go by the cause, never by the reason's words."""

import gzip
import json
import math
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import stored_results
from helpers import Chain, quietly
from models import tiny
from stable_baselines3 import PPO

import sntd_gym as sn

DATA = Path(__file__).parents[1] / "data"
RETURN = {"episode_return": sn.EpisodeReturn()}


class Sticks(Chain):
    """Episodes have one step that pays about 10. From the one of this number on, they never end and pay -1 a step."""

    def __init__(self, stuck_at):
        super().__init__()
        self.stuck_at = stuck_at
        self.episodes = 0

    def step(self, action):
        if self.episodes >= self.stuck_at:
            return 0, -1.0, False, False, {}
        self.episodes += 1
        return 0, self.np_random.normal(10), True, False, {}


def trained(stuck_at, **options):
    options = {"eval_freq": 8, "contrasts": RETURN, "verbose": 0, **options}
    callback = sn.SNInferenceCallback(lambda: Sticks(stuck_at), **options)
    model = quietly(tiny(PPO, Sticks(math.inf), n_steps=16, batch_size=16).learn, 16, callback)
    assert callback.history[0]["episode_return"].status == "too few episodes"
    return callback, model


def test_a_stuck_policy_is_never_the_best_and_one_with_few_episodes_can_be(tmp_path):
    stuck, _ = trained(30, n_eval_steps=500, best_model_save_path=tmp_path)
    assert stuck.best_mean_reward == -math.inf
    assert stuck.best_result is None
    assert not (tmp_path / "best_model.zip").exists()
    few, _ = trained(math.inf, n_eval_episodes=4)
    assert few.best_mean_reward == max(result["episode_return"].low for result in few.history)


def test_a_stuck_policy_is_not_the_best_of_a_history_that_is_resumed(tmp_path):
    trained(30, n_eval_steps=500, log_path=tmp_path)
    assert trained(30, n_eval_steps=500, log_path=tmp_path)[0].best_result is None


def test_a_stuck_policy_does_not_stop_training():
    stop = sn.StopTrainingOnValueThreshold(1, worst_case=0, verbose=0)
    assert trained(30, n_eval_steps=500, callback_after_eval=stop)[1].num_timesteps == 16


def reworded(result):
    return replace(result, intervals={name: replace(found, reason="Only words.") for name, found in result.items()})


def through_json(result):
    return sn.Result.from_dict(json.loads(json.dumps(result.to_dict())))


@pytest.fixture(scope="module", params=["live", "reworded", "stored and reworded", "pickled", "format 4"])
def results(request):
    if request.param == "format 4":
        return dict(zip(stored_results.NAMES, sn.load_history(DATA / "history-4.jsonl"), strict=True))
    change = {
        "live": lambda result: result,
        "reworded": reworded,
        "stored and reworded": lambda result: through_json(reworded(result)),
        "pickled": lambda result: pickle.loads(pickle.dumps(result)),
    }[request.param]
    return {name: change(result) for name, result in stored_results.results().items()}


def test_merging_cures_few_episodes(results):
    merged = sn.merge_results([results["one episode"], results["two episodes"], results["three episodes"]])
    whole = sn.evaluate_episodes(stored_results.RETURNS)
    assert merged["episode_return"].status == "ok"
    assert merged["episode_return"].low == pytest.approx(whole["episode_return"].low)


@pytest.mark.parametrize("name", ["stuck", "replayed"])
def test_merging_cures_no_other_cause(results, name):
    merged = quietly(sn.merge_results, [results["three episodes"], results[name], results["two episodes"]])
    assert merged["episode_return"].status == "too few episodes"
    assert merged["episode_return"].reason == results[name]["episode_return"].reason


def status_over_seeds(result):
    others = [sn.evaluate_episodes(np.random.default_rng(seed).normal(10, 1, 20)) for seed in range(3)]
    return quietly(sn.across_seeds, [*others, result])["episode_return"].status


def test_a_mean_over_seeds_doubts_only_a_biased_run(results):
    assert status_over_seeds(results["stuck"]) == "too few episodes"
    assert status_over_seeds(results["three episodes"]) == "ok"


def test_a_merged_result_keeps_the_graver_cause(results):
    assert status_over_seeds(quietly(sn.merge_results, [results["replayed"], results["stuck"]])) == "too few episodes"


def test_a_result_that_release_3_pickled_knows_its_cause():
    stuck, _ = pickle.loads(gzip.decompress((DATA / "pickles-0.3" / "stuck.pkl.gz").read_bytes()))
    assert status_over_seeds(stuck) == "too few episodes"
