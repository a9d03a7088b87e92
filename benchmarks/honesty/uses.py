"""Whether the intervals of `propagate` and `calibrate` hold known truths, and what a calibration costs.

The emulators have few runs, so that their doubt matters. The exit status is 1 if a target is missed.
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

import vigf_torch as vt
from benchmarks.harness.options import positive
from benchmarks.harness.tables import Target, at_most, often, print_table, print_targets
from benchmarks.problems.tasks import load_task
from vigf_torch.designs import latin_hypercube

FUNCTIONS = (
    "franke",
    "dette",
    "hartmann",
    "park",
    "friedman",
    "otl",
    "piston",
    "peaks",
    "shock",
    "heat_loss",
)
RUNS_PER_INPUT, TRUTHS_PER_EMULATOR, TRUE_SAMPLES = 8, 5, 2**15
TIMES = np.linspace(0, 5, 60)


def readings(X: np.ndarray) -> dict[str, np.ndarray]:
    a, b, c = X.T
    return {
        "lift": np.sin(4 * a) + b * c,
        "drag": np.exp(b) + np.hypot(a - 0.4, c - 0.5),
        "heat": np.cos(5 * c) * (1 + a),
    }


def spring(X: np.ndarray) -> dict[str, np.ndarray]:
    damping, frequency, start = X.T[..., None]
    return {"motion": (1 + start) * np.exp(-(0.2 + damping) * TIMES) * np.cos((1 + 3 * frequency) * TIMES)}


# For each simulator of three inputs, its runs, the error of the measurement, and the posterior samples.
CALIBRATED = {"Three numbers": (readings, 25, 0.01, 4000), "A curve": (spring, 25, 0.01, 1000)}


def propagation(truths: int) -> Iterator[Target]:
    """Each truth has its own beta distributions, and is found from the simulator itself."""
    rows = []
    for case in range(truths):
        rng = np.random.default_rng([1, case])
        if not case % TRUTHS_PER_EMULATOR:
            task = load_task(FUNCTIONS[case // TRUTHS_PER_EMULATOR % len(FUNCTIONS)])
            X = latin_hypercube(RUNS_PER_INPUT * task.dim, task.dim, rng)
            emulator = vt.fit(X, task.evaluate(X), [(0, 1)] * task.dim)
        shapes = [stats.beta(*rng.uniform(1, 8, 2)) for _ in range(task.dim)]
        even = stats.qmc.Sobol(task.dim, rng=rng).random(TRUE_SAMPLES)
        y = task.evaluate(np.column_stack([each.ppf(own) for each, own in zip(shapes, even.T, strict=True)]))
        spread = vt.propagate(emulator, dict(zip(emulator.inputs, shapes, strict=True)), seed=case)
        summary, limit = spread.summary().loc["y"], np.quantile(y, 0.98)
        cases = {
            "Mean": (y.mean(), summary.loc["mean"], y.std()),
            "5% quantile": (np.quantile(y, 0.05), summary.loc["5%"], y.std()),
            "95% quantile": (np.quantile(y, 0.95), summary.loc["95%"], y.std()),
            "A probability of 2%": (np.mean(y > limit), spread.probability("y", above=limit), 0.02),
        }
        rows += [
            [name, low <= truth <= high, (high - low) / size, abs(estimate - truth) / size]
            for name, (truth, (estimate, low, high), size) in cases.items()
        ]
    found = pd.DataFrame(rows).groupby(0, sort=False).agg({1: "mean", 2: "median", 3: "median"})
    body = [
        [name, f"{share:.0%}", f"{width:.3f}", f"{error:.3f}"]
        for name, share, width, error in found.itertuples()
    ]
    print_table("Propagation", ["Statistic", "Held", "Median width", "Median error"], body)
    yield often("Propagation: the statistic that is held least", found[1].min(), 0.85)


def calibration(truths: int) -> Iterator[Target]:
    """Each truth is uniform in the box, and is measured with noise."""
    body = []
    for name, (simulator, runs, error, size) in CALIBRATED.items():
        rows = []
        for case in range(truths):
            rng = np.random.default_rng([2, case])
            if not case % (2 * TRUTHS_PER_EMULATOR):
                emulator = vt.fit(X := latin_hypercube(runs, 3, rng), simulator(X), [(0, 1)] * 3)
            truth = rng.random(3)
            observed = {key: rng.normal(own[0], error) for key, own in simulator(truth[None]).items()}
            found = vt.calibrate(emulator, observed, dict.fromkeys(observed, error), size=size, seed=case)
            low, high = found.summary()[["5%", "95%"]].to_numpy().T
            rows.append(
                [
                    *(low <= truth) & (truth <= high),
                    found.plausible(truth),
                    found.converged,
                    np.mean(high - low),
                ]
            )
        *shares, width = np.mean(rows, axis=0)
        body.append(
            [
                name,
                ", ".join(f"{each:.0%}" for each in shares[:3]),
                *(f"{each:.0%}" for each in shares[3:]),
                f"{width:.2f}",
            ]
        )
        yield often(f"{name}: the input that is held least", min(shares[:3]), 0.85)
    print_table(
        "Calibration", ["Measured", "Held, by input", "Truth plausible", "Converged", "Mean width"], body
    )


def speed(_: int) -> Iterator[Target]:
    """The first calibration includes the folds and the checks, which a later one finds done."""
    times, problem = [], vt.problems.borehole
    X = stats.qmc.scale(latin_hypercube(200, 8, np.random.default_rng(0)), *np.transpose(problem.inputs))
    vt.fit(X[:20], (y := problem(X))[:20])  # Imports are not timed.
    start = time.process_time()
    emulator = vt.fit(X, y, problem.inputs)
    times.append(time.process_time())
    for _ in range(2):
        assert vt.calibrate(emulator, np.median(y), y.std() / 50).converged
        times.append(time.process_time())
    fit, first, later = np.diff([start, *times])
    print(f"A fit took {fit:.1f} s, the first calibration {first:.1f} s, and the next {later:.1f} s.\n")
    yield at_most("A first calibration, in fits", first / fit, 10)


PARTS = {"propagation": propagation, "calibration": calibration, "speed": speed}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks uses", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--truths", type=positive, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print_targets(targets := [target for part in args.parts for target in PARTS[part](args.truths)])
    return int(not all(target.met for target in targets))
