"""Log files, written by the libraries that define their formats."""

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter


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
