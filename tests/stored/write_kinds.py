"""Writes a campaign and an emulator with every kind of input and output. Run it as `write` is run."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np

import vigf_torch as vt

INPUTS = {"fibre": ["carbon", "glass", "flax"], "plies": vt.Choice(4, 6, 10), "load": (1, 5)}
AT = {"fibre": ["glass", "flax"], "plies": [6, 10], "load": [2.1, 4.0]}


def simulator(fibre, plies, load, seed):
    rng, sag = np.random.default_rng(seed), len(fibre) * load / plies
    return {
        "sag": sag + rng.normal(0, load / 20),
        "error": load / 20,
        "cracks": rng.poisson(10 * load),
        "shape": np.outer(np.sin(sag * np.arange(3) / 4), [1, 2]),
    }


def answers(emulator):
    return np.hstack([np.ravel(emulator.predict(AT, name, noise=True)) for name in emulator.outputs]).tolist()


def runs_of(campaign):
    return [
        [run.inputs, run.seed, np.hstack(list(map(np.ravel, run.outputs.values()))).tolist()]
        for run in campaign.runs
    ]


def main(folder):
    options = {"budget": 24, "batch_size": 4, "noisy": {"sag": "error"}, "seed": 0, "progress": False}
    campaign = vt.emulate(simulator, INPUTS, path=folder / "campaign.db", **options)
    campaign.amend(0, {"cracks": 20})
    campaign.exclude(1, "a stale mesh")
    campaign.emulator.save(folder / "emulator.vigf")
    (folder / "all.pickle").write_bytes(pickle.dumps([campaign.emulator, campaign.emulator["sag"].model]))
    expected = {"emulator": answers(campaign.emulator), "runs": runs_of(campaign)}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
