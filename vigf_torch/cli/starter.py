"""The study that `vigf init` writes."""

from pathlib import Path

from vigf_torch.cli.study import STUDY_NAME
from vigf_torch.errors import InputError

STUDY = """\
# Run this with `vigf run study.toml`. Its runs are stored beside it, in study.db.
# Paths are relative to this file.

[inputs]
temperature = { low = 900, high = 1400, unit = "K" }
pressure = { low = 1, high = 30, scale = "log", unit = "bar" }  # scale "int" is for whole numbers
# fuel = { choices = ["hydrogen", "methane"] }  # a category, or numbers from a list
# dilution = { distribution = "norm(0.8, 0.02)" }  # a random input, by SciPy's name. It may have a range too

[simulator]
outputs = ["delay"]
units = { delay = "ms" }
# Put your own program here. It runs without a shell, in a new folder under study.runs, and prints its
# outputs on its last line. To run it yourself, remove the command and use `vigf ask` and `vigf tell`.
command = ["{python}", "simulator.py", "--kelvin", "{temperature}", "--bar", "{pressure}"]
# template = "input.txt"        # copied for each run, with {temperature} and {pressure} filled in
# stdin = "input.txt"           # for a program that reads its standard input
# output_file = "result.txt"    # read this, and not what the program prints
# pattern = 'delay *= *(\\S+)'   # find the output by a regular expression
# function = "simulator:delay"  # a Python function, in place of the command
# arrays = { T = "history.csv" }  # an output that is a curve or a field, from a CSV or .npy file

# To learn how likely a failure is, and not the whole box:
# [aim]
# output = "delay"
# above = 10

[campaign]
budget = 20  # the most runs to make. Raise it and run again to go on
seed = 0
# workers = 4           # runs at a time
# timeout = 3600        # stop a run after so many seconds
# retries = 1           # try a failed run again
# target_nrmse = 0.001  # stop early, when the cross-validated error is this small
# target_precision = 0.1  # with an aim, stop when its probability is known to this share
# noisy = true          # the simulator is random. Pass {seed} to it
# device = "cuda"       # fit and search on a GPU

# To make the runs in Slurm jobs:
# [cluster]
# kind = "slurm"
# cores = 1
# memory = "2GB"
# walltime = "04:00:00"
# interface = "ib0"
"""

SIMULATOR = '''\
"""A stand-in for your simulator: an ignition delay in milliseconds, from an Arrhenius law."""

import argparse
import math


def delay(temperature, pressure):
    return 1e-3 * math.exp(9000 / temperature) / pressure**0.7


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--kelvin", type=float, required=True)
    parser.add_argument("--bar", type=float, required=True)
    args = parser.parse_args()
    print(delay(args.kelvin, args.bar))
'''


def write_starter(folder: Path) -> Path:
    """Returns the study's path. Nothing is ever overwritten."""
    files = {folder / STUDY_NAME: STUDY, folder / "simulator.py": SIMULATOR}
    for path in (*files, (folder / STUDY_NAME).with_suffix(".db")):
        if path.exists():
            raise InputError(f"{path} exists, and was left as it is. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}.") from None
    return folder / STUDY_NAME
