"""Leave-one-out accuracy."""

from vigf_torch.campaign.records import Validation
from vigf_torch.models.kriging import Kriging

Z_95 = 1.959964


def validation(model: Kriging) -> Validation:
    predictor = model.predictor()
    (error, variance), outputs = predictor.solution.loo, predictor.runs.outputs
    spread = float(outputs.max() - outputs.min())
    if spread == 0:
        return Validation(nrmse=0.0, q2=1.0, coverage=1.0)
    squared = error.square().mean()
    return Validation(
        nrmse=float(squared.sqrt()) / spread,
        q2=float(1 - squared / outputs.var(correction=0)),
        coverage=float((error.abs() <= Z_95 * variance.sqrt()).double().mean()),
    )
