"""SMT's GEKPLS, as in its documentation's example and with a component and an extra point for each input.

`python -m benchmarks.methods.peer_gekpls FILE` reads runs in the unit cube, and adds its predictions.
"""

import sys

import numpy as np
from smt.design_space import DesignSpace
from smt.surrogate_models import GEKPLS


def predictions(runs: dict[str, np.ndarray], components: int, extra_points: int) -> np.ndarray:
    X = runs["X"]
    model = GEKPLS(
        design_space=DesignSpace(np.tile([0.0, 1.0], (X.shape[1], 1))),
        theta0=[1e-2] * components,
        n_comp=components,
        extra_points=extra_points,
        print_global=False,
    )
    model.set_training_values(X, runs["y"])
    for column, derivatives in enumerate(runs["G"].T):
        model.set_training_derivatives(X, derivatives[:, None], column)
    model.train()
    return model.predict_values(runs["points"]).ravel()


if __name__ == "__main__":
    given = dict(np.load(sys.argv[1]))
    dim = given["X"].shape[1]
    np.savez(sys.argv[1], predicted=[predictions(given, 2, 1), predictions(given, dim, dim)])
