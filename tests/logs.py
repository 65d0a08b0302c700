"""Log files, written by the libraries that define their formats, and the commands that read them."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

from sntd_gym.cli import main

FINALS = [90, 100, 116]


def write_events(folder, tags, name="0", began=1):
    """`tags` maps each to its pairs of step and value."""
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / f"events.out.tfevents.{name}", "wb") as file:
        for tag, points in tags.items():
            for step, value in points:
                event = Event(wall_time=began, step=step, summary={"value": [{"tag": tag, "simple_value": value}]})
                RecordWriter(file).write(event.SerializeToString())
    return folder


def write_evaluations(folder, returns):
    """One evaluation every 100 timesteps, of two episodes with this mean return."""
    folder.mkdir(parents=True, exist_ok=True)
    results = np.add.outer(returns, [-1.0, 1.0])
    timesteps = 100 * np.arange(1, len(results) + 1)
    np.savez(folder / "evaluations.npz", timesteps=timesteps, results=results, ep_lengths=np.ones_like(results))
    return folder


def command(capsys, *arguments):
    code = main(list(map(str, arguments)))
    return code, "".join(capsys.readouterr())


def means(capsys, root, *options):
    """What a report gives for each algorithm and task, and what it says."""
    code, said = command(capsys, "report", root, "-o", output := root.parent / ".out.csv", *options)
    assert code == 0 and said.count("sntd-gym: read:") == 1, said
    rows = pd.read_csv(output).query("task == task and baseline != baseline")
    return {(row.algorithm, row.task): pytest.approx(row.estimate) for row in rows.itertuples()}, said


def advised(said):
    """The option in a message, as a shell would take it."""
    option = re.search(r"(--pattern|--columns) ((?:'[^']*'|\"[^\"]*\"|\S)+)", said)
    return [option[1], *shlex.split(option[2])]
