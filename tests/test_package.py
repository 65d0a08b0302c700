import importlib
import operator
import os
import pickle
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sntd_gym as sn
from sntd_gym.storage import old_pickles


def python(code, **options):
    return subprocess.check_output([sys.executable, "-c", code], text=True, **options).strip()


def test_the_core_imports_no_extra():
    code = """
import sys
from sntd_gym import *
evaluate_value("FrozenLake-v1", [1] * 16, gamma=0.9, n_steps=5000, seed=0)
print({"torch", "stable_baselines3", "matplotlib", "joblib", "tqdm"} & set(sys.modules))
"""
    assert python(code) == "set()"


def test_kernels_are_cached_where_neither_the_install_nor_home_can_be_written(tmp_path):
    # A file in a directory's place blocks writing even for root, whom permissions do not stop.
    package = tmp_path / "sntd_gym"
    shutil.copytree(Path(sn.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [package, *(path for path in package.iterdir() if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    variables = {key: value for key, value in os.environ.items() if key not in ("XDG_CACHE_HOME", "NUMBA_CACHE_DIR")}
    variables |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    code = """
from sntd_gym.td import normalizer
normalizer.SelfNormalizer().update([1.0, 2.0])
print(sum(normalizer._add_scalars.stats.cache_hits.values()))
"""
    assert [python(code, cwd=tmp_path, env=variables) for _ in range(2)] == ["0", "1"]
    for pattern in ("*.nbi", "*.nbc"):  # A killed process can leave an empty file.
        next(tmp_path.glob(f"sntd-gym-cache-*/*/{pattern}")).write_bytes(b"")
        assert python(code, cwd=tmp_path, env=variables) == "0"


# A public name from each module in which a release defined some.
DEFINED = """
    _support.warning.EvaluationWarning collect.policies.BatchPolicy estimators.contrast.Contrast
    experiments.plots.plot_values
    estimators.base.Contrast evaluation.evaluator.Evaluator experiments.runs.read_runs results.runs.read_runs
    estimators.episode_mean.EpisodeReturn estimators.start.StartValue estimators.values.StateValue
    evaluation.contrasts.StartValue evaluation.evaluate.evaluate_value evaluation.merge.merge_results
    evaluation.result.Result evaluation.stopping.until_half_width features.maps.OneHot finite.generators.garnet
    finite.mdp.FiniteMDP finite.stability.Stability finite.studies.Case finite.targets.exact_targets
    inference.batch_means.BatchMeans inference.critical.critical_value inference.interval.EvaluationWarning
    inference.normalizer.SelfNormalizer offline.evaluate.evaluate_episodes online.evaluator.Evaluator
    online.updates.Updates online.watch.watch online.wrapper.PolicyEvaluationWrapper report.history.load_history
    report.plots.plot_history results.history.export_csv results.merge.merge_results results.plots.plot_path
    results.result.RunDesign results.seeds.SeedSummary results.task_plots.plot_profile results.tasks.TaskSummary
    run.evaluate.compare_policies run.stopping.until_clear_of sb3.callback.SNInferenceCallback
    sb3.critic.CriticFeatures sb3.eval_callback.EvalCallback sb3.stop.StopTrainingOnValueThreshold
    stats.batch_means.BatchMeans stats.critical.critical_value stats.evidence.NullTest stats.interval.Interval
    stats.normalizer.SelfNormalizer stream.features.TileCoding stream.policies.BatchPolicy
    stream.wrapper.PolicyEvaluationWrapper td.design.Design td.rrtd.RRTD
"""


@pytest.mark.parametrize("path", DEFINED.split())
def test_imports_and_pickles_find_a_name_where_an_earlier_release_had_it(path):
    module, name = path.rsplit(".", 1)
    assert pickle.loads(f"csntd_gym.{module}\n{name}\n.".encode()) is getattr(sn, name)
    assert operator.attrgetter(path)(sn) is getattr(importlib.import_module(f"sntd_gym.{module}"), name)


def test_no_live_module_answers_with_a_stand_in():
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(sn.__path__, "sntd_gym.")]
    assert len(modules) > 100
    assert [module.__name__ for module in modules if "__getattr__" in vars(module)] == []
    classes = [value for module in modules for value in vars(module).values() if isinstance(value, type)]
    assert [kind for kind in classes if old_pickles._Attributes in kind.__bases__] == []


def test_a_module_that_is_gone_has_only_the_stand_ins_that_a_pickle_asks_it_for():
    from sntd_gym.stats import tally

    assert not hasattr(tally, "Question")
