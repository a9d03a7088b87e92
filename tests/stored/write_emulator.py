"""Writes a saved emulator and the pickles that hold plain state. Run it as `write` is run."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import vigf_torch as vt
from tests.stored.write import AT, SQUARE, coarse, decades, moments, power_law, unfitted_models


def answers(emulator):
    return np.array([*emulator.predict(AT), *emulator.interval(AT, level=0.9, noise=True)]).tolist()


def main(folder):
    campaign, (X, costly) = (
        vt.Campaign(SQUARE, levels=2),
        np.split(np.random.default_rng(0).random((34, 2)), [22]),
    )
    campaign.add(X, {"lift": coarse(*X.T), "delay": 3 * decades(*X.T)}, level=0)
    rough = 1 + np.sin(1e4 * costly[:, 0]) / 20
    campaign.add(costly, {"lift": power_law(*costly.T) * rough, "delay": decades(*costly.T) * rough})
    emulator, model = campaign.emulator, unfitted_models()["kriging"].fit()
    emulator.save(folder / "emulator.vigf")
    torch.save(model.state_dict(), folder / "kriging.pt")
    (folder / "all.pickle").write_bytes(pickle.dumps([campaign, emulator, model]))
    expected = {"emulator": answers(emulator), "validation": emulator.validate(), "kriging": moments(model)}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
