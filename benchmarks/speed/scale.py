"""Time and memory with thousands of runs, and a million predictions. Each part runs alone, on one thread."""

import argparse
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import torch
from botorch.acquisition.analytic import PosteriorStandardDeviation
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from torch import Tensor

import vigf_torch as vt
from benchmarks.harness.likelihoods import evaluated, fit_at, sample_of
from benchmarks.harness.tables import Target, print_table, print_targets
from benchmarks.harness.trials import ONE_THREAD
from benchmarks.harness.worker import peak_bytes
from benchmarks.problems.workloads import smooth
from vigf_torch.models.kernels import ProductKernel

RUNS, DIM, BATCH = 2000, 20, 64
SIZES = (200, 500, 1000, 2000)
NOISE_FRACTION = 1e-6


def runs(n: int, device: str, dim: int = DIM) -> tuple[Tensor, Tensor, Tensor]:
    X = np.random.default_rng(0).random((n, dim))
    bounds = np.repeat([[0.0], [1.0]], dim, axis=1)
    X, Y, bounds = (torch.from_numpy(part).to(device) for part in (X, smooth(X)[:, None], bounds))
    return X, Y, bounds


def seconds(work: Callable[[], Any], device: str = "cpu") -> float:
    """CPU time, which other jobs on the machine disturb least. On a GPU, the time on the clock."""
    clock = time.process_time if device == "cpu" else time.perf_counter
    start = clock()
    work()
    if device != "cpu":
        torch.cuda.synchronize()
    return clock() - start


def our_batch(device: str) -> tuple[float, float]:
    X, Y, bounds = runs(RUNS, device)
    model = vt.Kriging(X, Y, bounds=bounds).fit()
    return seconds(lambda: vt.propose(vt.PVIGF(model), bounds, q=BATCH, seed=0), device), peak_bytes() / 1e6


def their_batch(device: str, count: int) -> float:
    """Stock BoTorch's largest variance, with each point conditioned on before the next is sought."""
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "Very small noise")
    X, Y, bounds = runs(RUNS, device)
    model = SingleTaskGP(X, Y, torch.full_like(Y, NOISE_FRACTION * float(Y.var()))).eval()
    model.covar_module.lengthscale = 2.0  # Fitting is not what is timed, and would take minutes.
    model.posterior(X[:1])

    def choose() -> None:
        current = model
        for _ in range(count):
            x, _ = optimize_acqf(
                PosteriorStandardDeviation(current), bounds, q=1, num_restarts=10, raw_samples=512
            )
            noise = torch.full_like(Y[:1], NOISE_FRACTION)
            current = current.condition_on_observations(x, current.posterior(x).mean.detach(), noise=noise)

    return seconds(choose, device)


def gradient(device: str) -> tuple[float, float]:
    X, Y, _ = runs(RUNS, device)
    fit = fit_at(sample_of(X, Y[:, 0]), ProductKernel("matern52", DIM), np.zeros(DIM), 1e-10)
    matrix = torch.exp(-torch.cdist(X, X))
    works = [
        lambda: evaluated(fit),
        lambda: torch.linalg.cholesky(matrix).cholesky_inverse(),
    ]
    ours, bare = np.median([[seconds(work, device) for work in works] for _ in range(7)], axis=0)
    return ours, bare


def growth(device: str, n: int) -> list[str]:
    X, Y, _ = runs(n, "cpu")
    campaign = vt.Campaign([(0, 1)] * DIM, seed=0, device=device)
    campaign.add(X, Y)

    def step() -> None:
        (run,) = campaign.ask()
        campaign.tell(run, smooth(run.x))

    first = seconds(step, device)
    later = np.median([seconds(step, device) for _ in range(9)])
    return [f"{n:,}", f"{first:.1f}", f"{1000 * later:.0f}", f"{peak_bytes() / 1e6:.0f}"]


def predictions(device: str, count: int) -> tuple[float, float]:
    """The seconds, and the peak memory less that of the points and the answers themselves."""
    X, Y, _ = runs(200, "cpu", dim=5)
    campaign = vt.Campaign([(0, 1)] * 5, device=device)
    campaign.add(X, Y)
    campaign.predict(X)
    points = np.random.default_rng(1).random((count, 5))
    return seconds(lambda: campaign.predict(points), device), (peak_bytes() - count * 7 * 8) / 1e6


def alone(part: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(part, *arguments).result()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks scale", description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    os.environ.update(ONE_THREAD)

    header = ["Runs", "First step, with the full fit (s)", "A later step (ms)", "Peak memory (MB)"]
    print_table(f"A campaign in {DIM} inputs", header, [alone(growth, device, n) for n in SIZES])
    (ours, memory), theirs = alone(our_batch, device), alone(their_batch, device, BATCH)
    slope, bare = alone(gradient, device)
    (few, few_memory), (many, many_memory) = (alone(predictions, device, count) for count in (10**5, 10**6))
    targets = [
        Target(
            f"A batch of {BATCH}: {ours:.1f} s, BoTorch {theirs:.0f} s",
            "≥ 10",
            f"{theirs / ours:.1f}",
            theirs >= 10 * ours,
        ),
        Target("Its peak memory, with the fit", "< 2000 MB", f"{memory:.0f} MB", memory < 2000),
        Target(
            f"A likelihood gradient: {slope:.2f} s, bare {bare:.2f} s",
            "≤ 3",
            f"{slope / bare:.2f}",
            slope <= 3 * bare,
        ),
        Target(
            f"10⁶ predictions ({many:.1f} s) over 10⁵, time", "≤ 12", f"{many / few:.1f}", many <= 12 * few
        ),
        Target(
            f"The same, memory ({many_memory:.0f} MB)",
            "≤ 1.2",
            f"{many_memory / few_memory:.2f}",
            many_memory <= 1.2 * few_memory,
        ),
    ]
    print_targets(targets)
    return int(not all(target.met for target in targets))
