"""Writes a pickle of a calibration, and of a campaign that keeps to it. Run it as `write` is run."""

import pickle
import sys
from pathlib import Path

import numpy as np

import vigf_torch as vt

INPUTS = {"a": (0, 1), "b": (0, 1)}


def main(folder):
    a, b = np.random.default_rng(0).random((2, 12))
    results = {"sum": a + b, "line": a[:, None] + np.outer(b, [0, 1, 2])}
    emulator = vt.fit({"a": a, "b": b}, results, INPUTS, kernel="rbf", transform=None)
    observed, error = {"sum": 0.9, "line": [0.4, np.nan, 1.4]}, {"sum": 0.02, "line": 0.05}
    found = vt.calibrate(emulator, observed, error, {"b": 0.5}, size=400)
    campaign = vt.Campaign(INPUTS, feasible=found.plausible, seed=0)
    (folder / "calibration.pickle").write_bytes(pickle.dumps((found, campaign)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
