"""What the simulator's own gradients gain, and cost. The exit status is 1 if a target is missed."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import vigf_torch as vt
from benchmarks.harness.environments import ROOT, peers_python
from benchmarks.harness.pool import for_each_seed, run_parts
from benchmarks.harness.tables import Target, at_most, often, print_table
from benchmarks.harness.worker import peak_bytes
from examples.heat_spreader import GRADIENTS, HeatSpreader

PROBLEMS = {problem.name: problem for problem in vt.problems.PAPER}
RUNS, TEST_POINTS, NOISE = 20, 2000, 0.05
# The imaginary step that gives a formula's derivative to the last digit.
STEP = 1e-30


class Runs(NamedTuple):
    """In the unit cube."""

    X: np.ndarray
    y: np.ndarray
    G: np.ndarray

    @classmethod
    def of_formula(cls, name: str, count: int, seed: int) -> "Runs":
        problem = PROBLEMS[name]
        unit = stats.qmc.LatinHypercube(problem.dim, rng=seed).random(count)
        low, high = np.transpose(problem.inputs)
        moved = [low + (high - low) * (unit + 1j * STEP * along) for along in np.eye(problem.dim)]
        values = np.array([problem.formula(*points.T) for points in moved])
        return cls(unit, values[0].real, values.imag.T / STEP)

    @classmethod
    def of_plate(cls, plate: HeatSpreader, count: int, seed: int) -> "Runs":
        unit = stats.qmc.LatinHypercube(len(plate.inputs), rng=seed).random(count)
        low, high = np.transpose(list(plate.inputs.values()))
        results = [plate(**dict(zip(plate.inputs, x, strict=True))) for x in low + (high - low) * unit]
        y, G = (np.array([each[name] for each in results]) for name in ("rise", "drise"))
        return cls(unit, y, G * (high - low))

    def fitted(self, G: np.ndarray | None) -> vt.Emulator:
        box = [(0, 1)] * self.X.shape[1]
        if G is None:
            return vt.fit(self.X, self.y, box)
        return vt.fit(self.X, {"y": self.y, "dy": G}, box, gradients={"y": "dy"})

    def error(self, predicted: np.ndarray) -> float:
        """Over the outputs' standard deviation."""
        return float(np.sqrt(np.mean((predicted - self.y) ** 2)) / self.y.std())

    def coverage(self, low: np.ndarray, high: np.ndarray) -> float:
        return float(np.mean((low <= self.y) & (self.y <= high)))


def _split(name: str, seed: int) -> tuple[Runs, Runs]:
    return Runs.of_formula(name, RUNS, seed), Runs.of_formula(name, TEST_POINTS, 1000)


def _gekpls(runs: Runs, test: Runs) -> float:
    """The better of its two settings."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "runs.npz"), points=test.X, **runs._asdict())
        command = [peers_python(), "-m", "benchmarks.methods.peer_gekpls", path]
        subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
        return min(map(test.error, np.load(path)["predicted"]))


def _beside_gekpls(name: str, seed: int) -> list[float]:
    runs, test = _split(name, seed)
    emulator = runs.fitted(runs.G)
    errors = [test.error(each.mean(test.X)) for each in (runs.fitted(None), emulator)]
    return [*errors, _gekpls(runs, test), test.coverage(*emulator.interval(test.X))]


def formulas(seeds: int, jobs: int) -> Iterator[Target]:
    peers_python()
    found = np.array(list(for_each_seed(_beside_gekpls, PROBLEMS, seeds, jobs).values()))
    errors, coverages = np.median(found[..., :3], axis=1), found[..., 3].mean(axis=1)
    means = stats.gmean(errors)
    rows = [
        [name, *(f"{error:.2g}" for error in own), f"{coverage:.0%}"]
        for name, own, coverage in zip(
            [*PROBLEMS, "All"], [*errors, means], [*coverages, coverages.mean()], strict=True
        )
    ]
    print_table(f"Error from {RUNS} runs", ["Function", "Values", "Gradients", "GEKPLS", "Coverage"], rows)
    yield at_most("Error over GEKPLS's", means[1] / means[2], 0.3)
    yield often("Coverage of the 95% bands", coverages.mean(), 0.88)


def _with_faults(name: str, seed: int) -> list[list[float]]:
    """For sound, noisy and flipped gradients: the error over that of none, and what is said of the input.

    The input whose sign is flipped is the one that matters most, then the second, and so on by the seed.
    """
    runs, test = _split(name, seed)
    matter = np.argsort(-abs(test.G).mean(axis=0))[: test.G.any(axis=0).sum()]
    flipped = matter[seed % len(matter)]
    noise = (
        NOISE * np.sqrt(np.mean(runs.G**2, axis=0)) * np.random.default_rng(seed).normal(size=runs.G.shape)
    )
    signs = np.where(np.arange(runs.X.shape[1]) == flipped, -1, 1)
    without, found = test.error(runs.fitted(None).mean(test.X)), []
    for G in (runs.G, runs.G + noise, runs.G * signs):
        emulator = runs.fitted(G)
        said = " ".join(each.message for each in emulator.check() if each.kind == "gradients")
        found.append([test.error(emulator.mean(test.X)) / without, f"x{flipped}" in said, bool(said)])
    return found


def faults(seeds: int, jobs: int) -> Iterator[Target]:
    found = np.array(list(for_each_seed(_with_faults, PROBLEMS, seeds, jobs).values()))
    ratios = np.median(found[..., 0], axis=1)
    named, doubted = found[:, :, 2, 1].sum(axis=1), found[:, :, 0, 2].sum(axis=1)
    rows = [
        [name, *(f"{ratio:.2g}" for ratio in own), f"{hits:g} of {seeds}", f"{alarms:g} of {seeds}"]
        for name, own, hits, alarms in zip(PROBLEMS, ratios, named, doubted, strict=True)
    ]
    header = [
        "Function",
        "Sound",
        f"{NOISE:.0%} noise",
        "One sign wrong",
        "It is named",
        "Sound ones doubted",
    ]
    print_table("Error with gradients, over that with none", header, rows)
    yield at_most("With noise, the worst function", ratios[:, 1].max(), 1.0)
    yield at_most("With one sign wrong, the worst function", ratios[:, 2].max(), 1.2)
    yield often("The wrong input is named", named.mean() / seeds, 1.0)


def _campaign(name: str, seed: int) -> list[float]:
    plate, test = HeatSpreader(), Runs.of_plate(HeatSpreader(), 500, 1000)
    budget = 10 * len(plate.inputs)
    if name == "With gradients":
        campaign = vt.emulate(plate, plate.inputs, gradients=GRADIENTS, budget=budget // 5, seed=seed)
    else:
        campaign = vt.emulate(plate.rise, plate.inputs, budget=budget, seed=seed)
    emulator, points = campaign.emulator, campaign.settings.space.spread(test.X)
    return [len(campaign.runs), test.error(emulator.mean(points)), test.coverage(*emulator.interval(points))]


def campaigns(seeds: int, jobs: int) -> Iterator[Target]:
    found = for_each_seed(_campaign, ["With gradients", "Without"], seeds, jobs)
    medians = {name: np.median(each, axis=0) for name, each in found.items()}
    rows = [
        [name, f"{runs:g}", f"{error:.2g}", f"{held:.0%}"] for name, (runs, error, held) in medians.items()
    ]
    print_table("The heat spreader, in 24 inputs", ["Campaign", "Runs", "Error", "Coverage"], rows)
    ratio = medians["With gradients"][1] / medians["Without"][1]
    yield at_most("Error from a fifth of the runs, over that without gradients", ratio, 1.0)


def _large_fits(_: str, seed: int) -> list[list[float]]:
    plate, found = HeatSpreader(8, 5), []
    runs, test = Runs.of_plate(plate, 200, seed), Runs.of_plate(plate, 500, 1000)
    Runs.of_formula("franke", RUNS, seed).fitted(None)  # It pays for the imports.
    for G in (None, runs.G):
        start = time.process_time()
        emulator = runs.fitted(G)
        predicted = emulator.mean(test.X)
        fitted = time.process_time()
        coverage = test.coverage(*emulator.interval(test.X))
        seconds = [fitted - start, time.process_time() - fitted]
        found.append([*seconds, peak_bytes() / 1e9, test.error(predicted), coverage])
    return found


def size(seeds: int, jobs: int) -> Iterator[Target]:
    found = np.array(for_each_seed(_large_fits, ["plate"], seeds, jobs)["plate"])
    medians = np.median(found, axis=0)
    rows = [
        [name, f"{fit:.1f} s", f"{bands:.1f} s", f"{error:.2g}", f"{coverage:.0%}"]
        for name, (fit, bands, _, error, coverage) in zip(["Values", "Gradients"], medians, strict=True)
    ]
    print_table("200 runs in 40 inputs", ["From", "Fit and mean", "First band", "Error", "Coverage"], rows)
    yield at_most("The fit's time, over that without gradients", medians[1, 0] / medians[0, 0], 10)
    yield at_most("Peak memory in GB", found[..., 2].max(), 4)


def main() -> int:
    return run_parts("gradients", __doc__, [formulas, faults, campaigns, size])
