"""The GPyTorch and BoTorch face of a model that an emulator holds."""

import math
from typing import Any

import numpy as np

from vigf_torch.models.buffers import ProfileModule
from vigf_torch.models.hierarchical import HierarchicalKriging
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.tensors import on_host, outside_inference
from vigf_torch.outputs.number_modeller import NumberModeller
from vigf_torch.outputs.transformed import Transformed
from vigf_torch.outputs.transforms import Transform


@outside_inference()
def kriging_of(part: Transformed, modeller: NumberModeller) -> Kriging:
    """With the same runs and parameters, on the same scale. Its posterior keeps to the output's bounds."""
    training, cube, options = part.mixture.training, part.runs.space.cube, modeller.options
    stated = modeller.variances(part.runs, part.transform)
    variances = None if stated is None else on_host(stated[:, None]).to(training.device)
    X, Y = training.X, training.y[:, None]
    gradients = training.given_gradients
    shared: dict[str, Any] = {
        "kernel": options.kernel,
        "noisy": options.noisy,
        "train_gradients": None if gradients is None else on_host(gradients).to(training.device),
    }

    if part.lower:
        lower = kriging_of(part.lower, modeller)
        model: Kriging = HierarchicalKriging(X, Y, variances, lower=lower, **shared)
    else:
        box: dict[str, Any] = {
            "bounds": on_host(cube.bounds),
            "log_inputs": cube.log_inputs,
            "cat_dims": cube.categories,
        }
        model = Kriging(X, Y, variances, **shared, **box)
    low, high = (_on_scale(end, part.transform) for end in modeller.bounds)
    model.output_bounds = (-math.inf if low is None else low, math.inf if high is None else high)
    model.run_ids = part.runs.ids.tolist()
    model.members = list(part.mixture.members)
    if options.noisy:
        model.profile = ProfileModule(model.bounds, part.mixture.record().get("profile"))
    model.mixture()
    return model.eval()


def _on_scale(bound: float, transform: Transform) -> float | None:
    """None if the scale cannot reach it, as the logarithm cannot reach 0."""
    value = np.array(bound)
    return float(transform.apply(value)) if transform.admits(value) else None
