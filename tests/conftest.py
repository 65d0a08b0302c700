import os
import sys
import types

# Tests run in parallel on tiny arrays, where threads only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def stopped_clock(monkeypatch):
    """Whether the callback finds its evaluations slow must not depend on the machine's load."""
    monkeypatch.setattr("sntd_gym.sb3.pace.time", types.SimpleNamespace(perf_counter=lambda: 0.0))


@pytest.fixture(autouse=True)
def no_figure_is_left():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
