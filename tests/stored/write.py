"""Writes what a release stores, so that later releases can be tested on it.

Check out the release, and run `python -m tests.stored.write FOLDER`. The files then never change.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import vigf_torch as vt

SQUARE = {"a": (0, 1), "b": (0, 1)}
AT = np.random.default_rng(7).uniform(0.1, 0.9, (6, 2))


def front(a, b):
    return np.arctan(14 * (a + 0.7 * b - 0.8)) + b**2


def power_law(a, b):
    return (a + 0.05) ** -0.5 + np.sin(3 * b) - 3


def decades(a, b):
    return 10 ** (3 * a + np.sin(3 * b))


def coarse(a, b):
    return 2 - 0.8 * power_law(a, b) + 0.3 * a * b


def fragile(a, b):
    if a + b > 1.5:
        raise RuntimeError("the mesh tangled")
    return {"lift": np.sin(4 * a) + b, "drag": 1 + a * b**2}


def left(a, b):
    return a < 0.95


CAMPAIGNS = {
    "logged": (decades, {"budget": 24}),
    "warp": (power_law, {"budget": 34}),
    "front": (front, {"budget": 56}),
    "levels": ([coarse, power_law], {"budget": 70, "costs": [1, 5]}),
    "failed": (fragile, {"budget": 24, "feasible": left}),
    "paper": (front, {"budget": 14, "kernel": "paper", "batch_size": 4}),
    "matern52": (front, {"budget": 12, "kernel": "matern52", "transform": None, "criterion": "integrated"}),
}


def emulate(name, **more):
    simulator, options = CAMPAIGNS[name]
    return vt.emulate(simulator, SQUARE, seed=0, progress=False, **options, **more)


def runs_of(function, n, seed):
    X = np.random.default_rng(seed).random((n, 2))
    return torch.tensor(X), torch.tensor(function(*X.T))[:, None]


def unfitted_models():
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    lower = vt.Kriging(*runs_of(coarse, 30, 1), bounds=bounds)
    return {
        "kriging": vt.Kriging(*runs_of(front, 60, 0), bounds=bounds),
        "held": vt.Kriging(*runs_of(front, 15, 0), kernel="matern32", lengthscale=0.4, nugget=1e-6),
        "hierarchical": vt.HierarchicalKriging(*runs_of(power_law, 12, 2), lower=lower),
    }


def moments(model):
    posterior = model.posterior(torch.tensor(AT))
    return torch.cat([posterior.mean, posterior.variance.sqrt()], dim=-1).tolist()


def described(campaign):
    fields = ("id", "inputs", "level", "status", "outputs", "error")
    return {
        "runs": [{field: getattr(run, field) for field in fields} for run in campaign.runs],
        "transforms": campaign.transforms,
        "prediction": np.array(campaign.predict(AT)).tolist(),
    }


def main(folder):
    expected = {}
    for name in CAMPAIGNS:
        campaign = emulate(name, path=folder / f"{name}.db")
        campaign.ask()
        expected[name] = described(campaign)
    for name in ("levels", "failed"):
        campaign = emulate(name)
        campaign.cancel(campaign.ask(2)[0])
        expected[f"{name}.pickle"] = described(campaign)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(campaign))
    for name, model in unfitted_models().items():
        if name == "hierarchical":
            model.lower.fit()
        expected[name] = moments(model.fit())
        torch.save(model.state_dict(), folder / f"{name}.pt")
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(model))
    criterion = vt.VIGF_HK(model, costs=[1, 5])
    expected["criterion"] = criterion(torch.tensor(np.insert(AT, 2, 1, axis=1))[:, None]).tolist()
    (folder / "criterion.pickle").write_bytes(pickle.dumps(criterion))
    (folder / "records.pickle").write_bytes(
        pickle.dumps([campaign.runs[0], campaign.predict(AT), campaign.validate()])
    )
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    from tests.stored import write  # So that pickles name this module, and not __main__.

    write.main(Path(sys.argv[1]))
