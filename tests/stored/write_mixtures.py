"""Writes a campaign and an emulator of each kind, and a model of each kernel. Run it as `write` is run."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import vigf_torch as vt

BOX = {"a": (0, 1), "b": (1, 100, "log")}
MIXED = {"valve": ["open", "half", "shut"], **BOX}
POINTS = {"a": [0.07, 0.31, 0.52, 0.78, 0.99], "b": [1.5, 40.0, 7.0, 95.0, 3.0]}
VALVES = {"valve": ["shut", "open", "half", "open", "shut"]}
TIMES = np.linspace(0, 1, 6)


def skewed(a, b):
    """Several scales count in the blends of these outputs."""
    rise = np.exp(2 * a) + np.log(b) * (1 + np.sin(9 * a) / 3)
    return {"rise": rise, "fall": 4 - np.exp(abs(a - 0.4) + np.log(b) / 4), "steep": b ** (1 + a) + a}


def curves(a, b):
    return {"wave": np.sin(3 * a + TIMES * np.log(b)), "growth": np.exp(np.outer(TIMES, [3 * a, np.log(b)]))}


def valved(valve, a, b):
    return np.sin(4 * a) * len(valve) + np.log(b) * (valve == "shut")


def random(a, b, seed):
    luck = np.random.default_rng(seed).normal(size=2)
    error = 0.05 + a / 10
    return {"flux": np.sin(3 * a) + error * luck[0], "error": error, "count": np.log(b) + a * luck[1]}


def coarse(a, b):
    return {"sag": np.exp(a) * np.log(1 + b), "shape": np.sin(3 * a + TIMES)}


def fine(a, b):
    return {"sag": 1.2 * np.exp(a) * np.log(1 + b) + a * a, "shape": np.sin(3 * a + TIMES) + TIMES * b / 200}


CAMPAIGNS = {
    "scales": (skewed, BOX, {"budget": 20}),
    "arrays": (curves, BOX, {"budget": 20}),
    "category": (valved, MIXED, {"budget": 24}),
    "noise": (random, BOX, {"budget": 32, "noisy": {"flux": "error"}}),
    "levels": ([coarse, fine], BOX, {"budget": 32, "initial": [18, 8]}),
}


def answers(emulator, output):
    """The mean, the std of the mean and of a new run, and the ends of the band."""
    points = {name: (POINTS | VALVES)[name] for name in emulator.inputs}
    mean, std = emulator.predict(points, output)
    with_noise = emulator.predict(points, output, noise=True).std
    return np.array([mean, std, with_noise, *emulator.interval(points, output)])


def runs_of(campaign):
    return [
        [run.inputs, run.level, np.hstack(list(map(np.ravel, run.outputs.values()))).tolist()]
        for run in campaign.runs
    ]


def unfitted_model():
    X = torch.tensor(np.random.default_rng(0).integers(0, 1024, (24, 2)) / 1024)
    y = (X[:, :1] - 0.25) * (X[:, :1] - 0.75) + (X[:, 1:] - 0.5).abs()
    return vt.Kriging(X, y, bounds=torch.tensor([[0.0, 0.0], [1.0, 1.0]]))


def moments(model):
    posterior = model.posterior(torch.tensor([[0.1, 0.9], [0.45, 0.5], [0.8, 0.2]], dtype=torch.float64))
    return torch.cat([posterior.mean, posterior.variance.sqrt()], dim=1).tolist()


def models_of_each_kernel():
    """It reads the private names of the commit that wrote the files."""
    from vigf_torch.models.batching import run
    from vigf_torch.models.kernels import FAMILY

    models = {name: unfitted_model() for name in FAMILY}
    for name, model in models.items():
        run(model.fitting(only=(name,)))
    return models | {"blend": unfitted_model().fit()}


def main(folder):
    expected = {}
    for name, (simulator, inputs, options) in CAMPAIGNS.items():
        path = folder / f"{name}.db"
        campaign = vt.emulate(simulator, inputs, path=path, batch_size=4, seed=0, progress=False, **options)
        emulator = campaign.emulator
        emulator.save(folder / f"{name}.vigf")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(emulator))
        expected[name] = {
            "runs": runs_of(campaign),
            "answers": {output: answers(emulator, output).tolist() for output in emulator.outputs},
            "validation": emulator.validate(),
            "transforms": emulator.transforms,
        }
    models = models_of_each_kernel()
    (folder / "kernels.pickle").write_bytes(pickle.dumps(models))
    torch.save({name: model.state_dict() for name, model in models.items()}, folder / "kernels.pt")
    expected["kernels"] = {name: moments(model) for name, model in models.items()}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
