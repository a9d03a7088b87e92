"""Writes campaigns with each kind of aim, and pickles of each criterion and each kind of answer.

Run it as `write` is run.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats

import vigf_torch as vt

SQUARE = {"a": (0, 1), "b": (0, 1)}
AT = {"a": [0.12, 0.35, 0.5, 0.71], "b": [0.6, 0.2, 0.45, 0.33]}
TIMES = np.linspace(0, 2, 9)
DISTRIBUTIONS = {"a": stats.norm(0.5, 0.12), "b": stats.beta(3, 4)}
CRITERIA = ["VIGF", "EIGF", "MSE", "PVIGF", "Integrated", "ESLOO", "MICE"]
LEVEL_CRITERIA = ["VIGF_HK", "EIGF_HK", "MSE_HK", "Integrated_HK"]


def fragile(a, b):
    if b > 0.7:
        raise RuntimeError("the mesh tangled")
    return {"stress": np.exp(a) + np.sin(3 * b) / 2}


def decay(a, b):
    return {"left": (1 + a) * np.exp(-(0.5 + 2 * b) * TIMES)}


def random(a, b, seed):
    return {"flux": np.sin(3 * a) + b + np.random.default_rng(seed).normal(0, 0.1)}


def sloped(a, b):
    return {"gap": max(0, a + b**2 - 0.4), "work": np.exp(a) * b, "dwork": [np.exp(a) * b, np.exp(a)]}


def coarse(a, b):
    return {"sag": np.exp(a) + b}


def fine(a, b):
    return {"sag": 1.2 * np.exp(a) + b + np.sin(3 * a * b) / 4}


THRESHOLD = vt.Threshold("stress", above=2.7)
MEASUREMENT = vt.Measurement(
    {"left": pd.Series(decay(0.35, 0.2)["left"], TIMES).iloc[1::2]},
    error={"left": [0.03, 0.02, 0.02, 0.01]},
    discrepancy={"left": 0.005},
)
CAMPAIGNS = {
    "threshold": (fragile, {"budget": 20, "initial": 10, "distributions": DISTRIBUTIONS, "aim": THRESHOLD}),
    "curve": (decay, {"budget": 14, "aim": MEASUREMENT, "coordinates": {"left": {"time": TIMES}}}),
    "noise": (random, {"budget": 24, "noisy": True, "aim": vt.Threshold("flux", above=1.8)}),
    "bounds": (sloped, {"budget": 14, "gradients": {"work": "dwork"}, "output_bounds": {"gap": (0, None)}}),
    "levels": ([coarse, fine], {"budget": 24, "initial": [12, 6], "units": {"sag": "mm"}}),
}


def runs_of(campaign):
    def outputs_of(run):
        return {name: np.ravel(values).tolist() for name, values in (run.outputs or {}).items()}

    return [[run.inputs, run.level, run.status, run.error, outputs_of(run)] for run in campaign.runs]


def predictions(emulator):
    return {output: np.array(emulator.predict(AT, output)).tolist() for output in emulator.outputs}


def unfitted_model():
    X = torch.tensor(np.random.default_rng(0).integers(0, 1024, (14, 2)) / 1024)
    y = (X[:, :1] - 0.25) * (X[:, :1] - 0.75) + (X[:, 1:] - 0.5).abs()
    return vt.Kriging(X, y, bounds=torch.tensor([[0.0, 0.0], [1.0, 1.0]]))


def moments(model):
    posterior = model.posterior(torch.tensor(pd.DataFrame(AT).to_numpy()))
    return torch.cat([posterior.mean, posterior.variance.sqrt()], dim=1).tolist()


def criteria_of(lower):
    X = torch.tensor(np.random.default_rng(1).integers(0, 1024, (7, 2)) / 1024)
    y = 2 * (X[:, 1:] - 0.5).abs() + torch.sin(5 * X[:, :1])
    upper = vt.HierarchicalKriging(X, y, lower=lower, kernel="matern52").fit()
    criteria = {name: getattr(vt, name)(lower) for name in CRITERIA}
    criteria["pending"] = vt.VIGF(lower, X_pending=X[:2], log=False)
    return criteria | {name: getattr(vt, name)(upper, costs=[1, 5]) for name in LEVEL_CRITERIA}


def values_of(name, criterion):
    points = pd.DataFrame(AT, dtype=float)
    if name in LEVEL_CRITERIA:
        points["level"] = [0.0, 1.0, 0.0, 1.0]
    return criterion(torch.tensor(points.to_numpy())[:, None]).tolist()


def spreads_of(emulators):
    table = pd.DataFrame(np.random.default_rng(0).uniform(0.1, 0.6, (100, 2)), columns=["a", "b"])
    return {
        "plain": vt.propagate(emulators["threshold"], size=128),
        "table": vt.propagate(emulators["threshold"], table),
        "curve": vt.propagate(emulators["curve"], size=64),
        "noise": vt.propagate(emulators["noise"], size=128),
        "bounds": vt.propagate(emulators["bounds"], size=128),
    }


def spread_described(spread):
    output = next(iter(spread.shapes))
    limit = float(spread.samples[spread.columns[output][0]].mean())
    return {
        "means": spread.samples.mean().to_dict(),
        "summary": spread.summary()["estimate"].tolist(),
        "probability": np.ravel(spread.probability(output, above=limit).estimate).tolist(),
    }


def reliability_described(reliability):
    return {
        "probability": list(reliability.probability),
        "precision": reliability.precision,
        "design_point": reliability.design_point,
        "samples": reliability.samples.head(3).to_dict("list"),
        "caveats": list(reliability.caveats),
    }


def calibration_described(calibration):
    return {
        "samples": calibration.samples.head(3).to_dict("list"),
        "plausible_share": calibration.plausible_share,
        "converged": calibration.converged,
        "caveats": list(calibration.caveats),
    }


def main(folder):
    def keep(name, value):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))

    expected, emulators = {}, {}
    for name, (simulator, options) in CAMPAIGNS.items():
        path = folder / f"{name}.db"
        campaign = vt.emulate(simulator, SQUARE, path=path, batch_size=2, seed=0, progress=False, **options)
        emulators[name] = campaign.emulator
        campaign.emulator.save(folder / f"{name}.vigf")
        expected[name] = {"runs": runs_of(campaign), "predictions": predictions(campaign.emulator)}

    campaign = vt.emulate(fragile, SQUARE, batch_size=2, seed=0, progress=False, **CAMPAIGNS["threshold"][1])
    campaign.ask()
    keep("campaign", campaign)
    expected["campaign"] = runs_of(campaign)

    model = unfitted_model().fit()
    torch.save(model.state_dict(), folder / "kriging.pt")
    expected["kriging"] = moments(model)
    criteria = criteria_of(model)
    keep("criteria", criteria)
    expected["criteria"] = {name: values_of(name, criterion) for name, criterion in criteria.items()}

    spreads = spreads_of(emulators)
    keep("spreads", spreads)
    expected["spreads"] = {name: spread_described(spread) for name, spread in spreads.items()}

    reliability = vt.reliability(emulators["threshold"])
    keep("reliability", reliability)
    expected["reliability"] = reliability_described(reliability)

    calibration = vt.calibrate(emulators["curve"], size=400)
    keep("calibration", calibration)
    keep("plausible", calibration.plausible)
    expected["calibration"] = calibration_described(calibration)

    x = np.linspace(0, 3, 12)
    (finding,) = vt.fit({"angle": x}, np.cos(x), {"angle": (0, 10)}, kernel="matern52").check()
    emulator = emulators["threshold"]
    records = [emulator.validate(), finding, emulator.interval(AT), reliability.probability]
    keep("records", records)
    expected["records"] = {"validation": emulator.validate(), "finding": finding.message}
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
