"""The peers for arrays, categories and noise. Each is run in a process of its own, on a file of arrays.

They take inputs `X` and `points` in the unit cube, where a category has its number, and the `counts` of each
column's values, which are 0 for the others. They give the mean and, for noise, the variance of a new run.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

# The share of the variance that the principal components keep, and the most of them.
KEPT, MOST_COMPONENTS = 0.9999, 12


def botorch(X: np.ndarray, y: np.ndarray, points: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import MixedSingleTaskGP, SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    data = torch.tensor(X), torch.tensor((y - y.mean()) / y.std())[:, None]
    model = MixedSingleTaskGP(*data, np.flatnonzero(counts).tolist()) if counts.any() else SingleTaskGP(*data)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return [y.mean() + y.std() * model.posterior(torch.tensor(points)).mean.detach().numpy().ravel()]


def libkriging(X: np.ndarray, y: np.ndarray, points: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    from benchmarks.accuracy.ensembles import by_libkriging

    return [by_libkriging(X, y, points)]


def smt(X: np.ndarray, y: np.ndarray, points: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    from smt.applications.mixed_integer import MixedIntegerKrigingModel
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    kinds = [
        CategoricalVariable(list(map(str, range(each)))) if each else FloatVariable(0, 1) for each in counts
    ]
    options = {"categorical_kernel": MixIntKernelType.GOWER, "hyper_opt": "Cobyla", "print_global": False}
    model = MixedIntegerKrigingModel(surrogate=KRG(design_space=DesignSpace(kinds), **options))
    model.set_training_values(X, y)
    model.train()
    return [model.predict_values(points).ravel()]


def hetgpy(X: np.ndarray, y: np.ndarray, points: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    from hetgpy import hetGP

    (model := hetGP()).mle(X, y, covtype="Matern5_2")
    found = model.predict(points)
    return [found["mean"], found["sd2"] + found["nugs"]]


def by_components(peer: Callable[..., Any], X: np.ndarray, Y: np.ndarray, *others: Any) -> list[np.ndarray]:
    """The usual way with arrays: a model for each principal component."""
    left, sizes, shapes = np.linalg.svd(Y - Y.mean(axis=0), full_matrices=False)
    count = min(MOST_COMPONENTS, 1 + np.searchsorted(np.cumsum(sizes**2), KEPT * (sizes @ sizes)))
    scores = [peer(X, left[:, each] * sizes[each], *others)[0] for each in range(count)]
    return [Y.mean(axis=0) + np.transpose(scores) @ shapes[:count]]


if __name__ == "__main__":
    peer = {each.__name__: each for each in (botorch, libkriging, smt, hetgpy)}[sys.argv[1]]
    with np.load(sys.argv[2]) as given:
        arguments = [given[key] for key in ("X", "y", "points", "counts")]
    np.save(sys.argv[3], by_components(peer, *arguments) if arguments[1].ndim > 1 else peer(*arguments))
