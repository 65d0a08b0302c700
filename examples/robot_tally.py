"""Get a success rate from a spreadsheet of a robot's trials, and compare two policies. The trials are made up."""

import argparse
import tempfile
from pathlib import Path

import sntd_gym as sn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="changes nothing, as this is quick already")
parser.parse_args()

# Each policy's 24 trials, from the same 24 placements of the cup: y for a success, and n for a failure.
NEW, OLD = "yyynyyyyyynyyyyyyyynyyyy", "ynynnyynyynnynyynnynyyny"

with tempfile.TemporaryDirectory() as folder:
    for name, trials in (("new", NEW), ("old", OLD)):
        rows = [f"{number};{'yes' if trial == 'y' else 'no'}" for number, trial in enumerate(trials, 1)]
        Path(folder, f"{name}.csv").write_text("\n".join(["Picking up a cup", "", "Trial;Success", *rows]))

    new, old = Path(folder, "new.csv"), Path(folder, "old.csv")
    print("The new policy:", sn.evaluate_episodes(new), sep="\n")
    print("Its gain over the old:", sn.evaluate_episodes(new, baseline=old, paired=True), sep="\n")
