"""The history and the best model survive a full disk, a deleted folder, a kill and another training."""

import contextlib
import errno
import os
import pickle
import resource
import shutil
import signal
import tempfile
import zipfile

import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from trainings import CART, At, heard, small_ppo, timesteps, train, watch

import sntd_gym as sn
from sntd_gym.sb3.loading import load_agent


def forget_best(callback):
    """Make the next evaluation a new best."""
    callback.best_mean_reward = -1


@contextlib.contextmanager
def disk():
    """Yields a function that sets the size to which a file can grow."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        yield lambda size=limits[0]: resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize(("room_from", "stored"), [(None, [32]), (80, [32, 64, 96]), (96, [32, 64, 96])])
def test_a_full_disk_keeps_what_was_written_and_the_rest_follows_when_there_is_room(room_from, stored, tmp_path):
    callback = watch(log_path=tmp_path, best_model_save_path=tmp_path)
    with heard() as said, disk() as limit:
        fill = At(40, lambda: limit((tmp_path / "evaluations.jsonl").stat().st_size + 300))
        train(CART, [fill, At(40, lambda: forget_best(callback)), callback, At(room_from, limit)], 96)
    assert timesteps(callback.history) == [32, 64, 96]
    assert [message.split(" could not be written")[0] for message in said] == [
        str(tmp_path / "evaluations.jsonl"),
        str(tmp_path / "best_model.zip"),
    ]
    with heard() as said:
        assert timesteps(sn.load_history(tmp_path)) == stored
    assert not said
    best = 32 if room_from is None else callback.best_result.timesteps
    assert PPO.load(tmp_path / "best_model.zip").num_timesteps == best
    assert sorted(path.name for path in tmp_path.iterdir()) == ["best_model.zip", "evaluations.jsonl"]


def test_a_deleted_folder_is_made_again(tmp_path):
    folder = tmp_path / "run"
    callback = watch(log_path=folder, best_model_save_path=folder)
    with heard() as said:
        train(CART, [At(40, lambda: shutil.rmtree(folder)), At(40, lambda: forget_best(callback)), callback])
    assert said == [f"The folder {folder} has gone, so it is made again."]
    assert timesteps(sn.load_history(folder)) == [64]
    assert PPO.load(folder / "best_model.zip").num_timesteps == 64


def test_a_best_model_that_the_user_moves_away_gives_no_warning(tmp_path):
    callback = watch(best_model_save_path=tmp_path)
    with heard() as said:
        train(CART, [At(40, lambda: (tmp_path / "best_model.zip").rename(tmp_path / "kept.zip")), callback])
    assert not said


@pytest.mark.parametrize("argument", ["log_path", "best_model_save_path"])
def test_a_second_training_in_one_folder_is_warned_of(argument, tmp_path):
    other = At(10, lambda: train(CART, watch(**{argument: tmp_path}), seed=1))
    with heard() as said:
        train(CART, [other, watch(**{argument: tmp_path})])
    (message,) = said
    assert message.startswith(f"Another training or callback writes {tmp_path}")
    with pytest.warns(sn.EvaluationWarning, match=f"^{argument}=.* earlier run"):
        train(CART, watch(**{argument: tmp_path}))


def test_a_run_that_goes_on_in_its_folder_is_not(tmp_path):
    paths = {"log_path": tmp_path, "best_model_save_path": tmp_path}
    with heard() as said:
        first = watch(**paths)
        model = train(CART, first)
        model.learn(32, first, reset_num_timesteps=False)
        model.learn(32, watch(**paths), reset_num_timesteps=False)
    assert not said
    assert timesteps(sn.load_history(tmp_path)) == [32, 64, 96, 128]


@pytest.mark.parametrize(("last_change", "age"), [(0, 32), (1, 32), (2, 64), (3, 64)])
def test_a_kill_at_any_moment_leaves_a_model_with_its_own_statistics(last_change, age, tmp_path):
    """Saving changes the folder three times: the old statistics go, and then each new file comes."""

    def die_after_changes():
        left = [last_change]

        def counted(change):
            def changed(*paths):
                if not left[0]:
                    os.kill(os.getpid(), signal.SIGKILL)
                change(*paths)
                left[0] -= 1

            return changed

        os.replace = counted(os.replace)
        os.unlink = counted(os.unlink)

    if not (child := os.fork()):
        try:
            callback = watch(best_model_save_path=tmp_path)
            events = [At(40, lambda: forget_best(callback)), At(40, die_after_changes)]
            train(VecNormalize(make_vec_env(CART, seed=0)), [*events, callback])
        finally:
            os._exit(0)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL

    agent = load_agent(tmp_path / "best_model.zip", CART, algo=None, statistics=None, env_kwargs={})
    assert agent.model.num_timesteps == age
    assert round(agent.make_vec_env(1).obs_rms.count) == age + 1
    inside = zipfile.Path(tmp_path / "best_model.zip", "best_vecnormalize.pkl")
    for file in (inside, *tmp_path.glob("*.pkl")):
        assert round(pickle.loads(file.read_bytes()).obs_rms.count) == age + 1


def test_statistics_of_an_earlier_run_do_not_stay_beside_a_model_without_any(tmp_path):
    train(VecNormalize(make_vec_env(CART)), watch(best_model_save_path=tmp_path))
    with pytest.warns(sn.EvaluationWarning, match="earlier run"):
        train(CART, watch(best_model_save_path=tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == ["best_model.zip"]


@pytest.mark.parametrize("argument", ["log_path", "best_model_save_path"])
def test_a_folder_that_cannot_be_written_fails_before_training(argument, tmp_path, monkeypatch):
    def refuse(**options):
        raise PermissionError(errno.EACCES, "Permission denied")

    (tmp_path / "file").touch()
    model = small_ppo()
    with pytest.raises(OSError, match=f"^{argument} needs the folder"):
        model.learn(64, watch(**{argument: tmp_path / "file" / "run"}))
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # The tests may run as root, who can write anywhere.
    with pytest.raises(PermissionError, match=f"^{argument} needs the folder .*Permission denied"):
        model.learn(64, watch(**{argument: tmp_path}))
    assert model.num_timesteps == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"verbose": None}, "^verbose must be"),
        ({"log_path": True}, "^log_path must be a path"),
        ({"best_model_save_path": True}, "^best_model_save_path must be a path"),
        ({"features": lambda observation, action: [1]}, r"^features must be .* takes \(observation, action\)"),
        ({"until": lambda: True}, "^until must be a function of one result"),
        ({"render": False}, r"^'render' is not an option. See help\(sntd_gym.SNInferenceCallback\)"),
    ],
)
def test_a_wrong_argument_is_named_before_training(options, message):
    model = small_ppo()
    with pytest.raises(TypeError, match=message):
        model.learn(64, watch(**options))
    assert model.num_timesteps == 0


def test_the_wrapper_says_where_its_seed_goes():
    with pytest.raises(TypeError, match=r"call reset\(seed=7\)"):
        sn.PolicyEvaluationWrapper(gym.make(CART), lambda observation: 0, gamma=0.9, seed=7)
