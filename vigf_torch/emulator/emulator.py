"""The emulator: what a user takes away."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from botorch.models import ModelListGP

from vigf_torch.data import Dataset
from vigf_torch.emulator.output import Modeller, OutputModel, Prediction
from vigf_torch.emulator.validation import Validation
from vigf_torch.errors import one_of, warn
from vigf_torch.models.kriging import Kriging
from vigf_torch.options import Modelling

if TYPE_CHECKING:
    import pandas as pd


class Emulator:
    """All outputs of a simulator, in the user's units. Each is fitted when it is first needed."""

    def __init__(self, data: Dataset, modelling: Modelling, constrained: bool = False) -> None:
        data.require(1)
        self.data, self.modelling, self.constrained = data, modelling, constrained
        self._fitted: dict[str, OutputModel] = {}

    def __getitem__(self, output: str) -> OutputModel:
        if one_of("output", output, self.data.outputs) not in self._fitted:
            self._fitted[output] = Modeller(output, self.modelling).fit(self.data)
        return self._fitted[output]

    def predict(self, X: Any, output: str | None = None) -> Prediction:
        return Prediction(*self._at(X, output, lambda fitted, points: fitted.predict(points)))

    def validate(self, output: str | None = None) -> Validation:
        self.data.require(2)
        chosen = [self[name] for name in self._names(output)]
        if any(fitted.has_a_jump() for fitted in chosen):
            warn("The output seems to jump between runs. Near the jump, errors may far exceed this estimate.")
        return Validation.worst([fitted.held_out().validation() for fitted in chosen])

    def sensitivity(self, output: str | None = None) -> "pd.DataFrame":
        import pandas as pd

        from vigf_torch.emulator.sensitivity import sobol_indices

        self.data.require(2)
        names, top = self._names(output), self.data.top
        frames = [sobol_indices(self[name].mean, top.space, top.values(name)) for name in names]
        if self.constrained:
            warn(
                "Sobol indices need independent inputs, so they cover the whole box, "
                "also where feasible is false and the emulator extrapolates."
            )
        return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=names)

    def refit(self, rows: Any) -> Self:
        return type(self)(self.data[rows], self.modelling, self.constrained)

    @property
    def transforms(self) -> dict[str, str | None]:
        return {name: self[name].transform.name for name in self.data.outputs}

    @property
    def model(self) -> Kriging | ModelListGP:
        models = [self[name].model for name in self.data.outputs]
        return models[0] if len(models) == 1 else ModelListGP(*models).eval()

    def _names(self, output: str | None) -> tuple[str, ...]:
        return self.data.outputs if output is None else (one_of("output", output, self.data.outputs),)

    def _at(self, X: Any, output: str | None, answer: Callable[[OutputModel, np.ndarray], Any]) -> Any:
        """The answer of the output that is named, or of all, along a last axis."""
        points, names = self.data.space.points(X), self._names(output)
        self.data.space.warn_if_outside(points)
        found = [answer(self[name], points) for name in names]
        return found[0] if len(found) == 1 else np.stack(found, axis=-1)
