"""The GPyTorch and BoTorch face of a model that an emulator holds."""

from typing import Any

from vigf_torch.models.buffers import ProfileModule
from vigf_torch.models.hierarchical import HierarchicalKriging
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.tensors import on_host, outside_inference
from vigf_torch.outputs.number_modeller import NumberModeller
from vigf_torch.outputs.transformed import Transformed


@outside_inference()
def kriging_of(part: Transformed, modeller: NumberModeller) -> Kriging:
    """With the same runs and parameters, on the same scale."""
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
    model.run_ids = part.runs.ids.tolist()
    model.members = list(part.mixture.members)
    if options.noisy:
        model.profile = ProfileModule(model.bounds, part.mixture.record().get("profile"))
    model.mixture()
    return model.eval()
