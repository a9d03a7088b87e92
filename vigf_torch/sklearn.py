"""An emulator as a scikit-learn regressor. It needs the `sklearn` extra."""

from typing import Any, Self

import numpy as np

from vigf_torch.emulator.fitting import fit, range_of
from vigf_torch.errors import InputError, needs_extra, quietly

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["EmulatorRegressor"]

# Held-out rows often lie just outside the box of the others. Only this share of its width is warned of.
FAR = 0.25


class EmulatorRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`vigf_torch.fit` for pipelines, searches and `cross_val_score`. Every column is a numeric feature.

    Args:
        inputs: The range of each column, in their order, as for `fit`. By default, that of its values.
        kernel: As for `fit`, and so are `noisy` and `device`.
        output_transform: The `transform` of `fit`. To scikit-learn that name would mean a transformer.

    Attributes:
        emulator_: The fitted `Emulator`, for `check`, `sensitivity`, `save` and the rest.

    Example:
        >>> import numpy as np
        >>> from vigf_torch.sklearn import EmulatorRegressor
        >>> X = np.linspace(0, 3, 12)[:, None]
        >>> regressor = EmulatorRegressor(kernel="matern52").fit(X, np.sin(X[:, 0]))
        >>> mean, std = regressor.predict([[0.5]], return_std=True)
        >>> mean.round(2), std < 0.01
        (array([0.48]), array([ True]))
    """

    def __init__(
        self,
        inputs: Any = None,
        *,
        kernel: Any = "auto",
        output_transform: str | None = "auto",
        noisy: bool = False,
        device: Any = None,
    ) -> None:
        self.inputs, self.kernel, self.output_transform = inputs, kernel, output_transform
        self.noisy, self.device = noisy, device

    def fit(self, X: Any, y: Any) -> Self:
        """Fit to `n x d` inputs, and to `n` or `n x m` results."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, dtype=np.float64)
        names = list(getattr(self, "feature_names_in_", ()))
        if not isinstance(y, np.ndarray):
            raise InputError("y: expected a dense array, got a sparse one.")
        inputs = self.inputs
        if names and inputs is None:  # Left to itself, `fit` might take a feature for a record of failures.
            inputs = {name: range_of(name, column) for name, column in self._table(X).items()}
        elif names and not hasattr(inputs, "keys") and len(inputs) == len(names):
            inputs = dict(zip(names, inputs, strict=True))
        options = {
            "kernel": self.kernel,
            "transform": self.output_transform,
            "noisy": self.noisy,
            "device": self.device,
        }
        self.emulator_, self._shape = fit(self._table(X), y, inputs, **options), y.shape[1:]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean at each row. With `return_std`, also the standard deviation of that mean."""
        check_is_fitted(self)
        space = self.emulator_.data.space
        points = space.points(self._table(validate_data(self, X, reset=False, dtype=np.float64)))
        space.warn_if_outside(points[(abs(space.cube.to_unit(points) - 0.5) > 0.5 + FAR).any(axis=1)])
        with quietly():
            found = (self.emulator_.predict if return_std else self.emulator_.mean)(space.columns(points))
        shape = (len(points), *self._shape)
        return tuple(each.reshape(shape) for each in found) if return_std else np.reshape(found, shape)

    def _table(self, X: np.ndarray) -> Any:
        return (
            dict(zip(self.feature_names_in_, X.T, strict=True)) if hasattr(self, "feature_names_in_") else X
        )
