"""The campaign: ask for runs, tell it their results, and use the emulator."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.outcomes import outcome_of, outcomes_of
from vigf_torch.campaign.records import Prediction, Run, Validation
from vigf_torch.campaign.settings import Settings
from vigf_torch.errors import CampaignError, one_of, warn, whole_number
from vigf_torch.space import Inputs

if TYPE_CHECKING:
    import pandas as pd
    import torch
    from gpytorch.kernels import Kernel

    from vigf_torch.campaign.planner import Planner
    from vigf_torch.models.kriging import Kriging


class Campaign:
    """A sequential design and its emulator. Everything it takes or gives is in the user's units.

    Args:
        inputs: Names with `(low, high)` or `(low, high, "log")`, or a sequence of such tuples.
        criterion: `"vigf"`, `"eigf"` or `"mse"`.
        kernel: As for `Kriging`.
        initial: The size of the starting design, by default 3d. Added runs count towards it.
        seed: Makes the design repeatable.
        device: Where to fit, search and predict, such as `"cuda"`. By default, the CPU.
    """

    def __init__(
        self,
        inputs: Inputs,
        *,
        criterion: str = "vigf",
        kernel: "str | Kernel" = "auto",
        initial: int | Sequence[int] | None = None,
        levels: int = 1,
        costs: Sequence[float] | None = None,
        seed: int | None = None,
        device: "str | torch.device | None" = None,
    ) -> None:
        self._settings = Settings(inputs, criterion, kernel, initial, levels, costs, seed, device)
        self._space = self._settings.space
        self._ledger = Ledger(self._space, self._settings.levels)

    def ask(self, q: int = 1) -> list[Run]:
        """`q` new runs, chosen with all pending runs in mind."""
        return [self._ask(range(self._settings.levels)) for _ in range(whole_number("q", q, least=0))]

    def tell(self, run: Run | int, value: Any, error: str | BaseException | None = None) -> None:
        """Record a run's result. `None`, or a value that is not finite, means that it failed with `error`."""
        self._ledger.close(self._ledger.find(run), outcome_of(value, error, self._ledger.output_names))

    def cancel(self, run: Run | int) -> None:
        """Give up a pending run, so that its place is free again."""
        self._ledger.cancel(self._ledger.find(run))

    def add(self, X: Any, y: Any, level: int | None = None) -> list[Run]:
        """Record runs made elsewhere: all of them or, on an error, none. A NaN marks a failed run."""
        points, level = self._space.points(X), self._settings.level(level)
        outcomes = outcomes_of(y, len(points), self._ledger.output_names)
        if outside := self._space.outside(points):
            warn(
                f"Some added runs lie outside the bounds of {', '.join(outside)}. They are used all the same."
            )
        runs = [self._ledger.open(x, level) for x in points]
        for run, outcome in zip(runs, outcomes, strict=True):
            self._ledger.close(run, outcome)
        return runs

    def predict(self, X: Any, output: str | None = None) -> Prediction:
        """The mean and standard deviation at an `n x d` array, a DataFrame or a dict of columns."""
        import torch

        points = self._space.points(X)
        predictor = self._model(output).predictor()
        if outside := self._space.outside(points):
            warn(f"Some points lie outside the bounds of {', '.join(outside)}, so the emulator extrapolates.")
        if not len(points):
            return Prediction(np.empty(0), np.empty(0))
        return Prediction(*predictor.in_blocks(predictor.moments, torch.from_numpy(points)).numpy().T)

    def validate(self, output: str | None = None) -> Validation:
        """The leave-one-out `nrmse`, `q2` and `coverage`."""
        from vigf_torch.campaign.validation import validation

        return validation(self._model(output, least=2))

    @property
    def runs(self) -> list[Run]:
        """Every run, in order of id."""
        return list(self._ledger.runs)

    @property
    def model(self) -> "Kriging":
        """The emulator, fitted to all finished runs. It takes inputs in the user's units."""
        return self._model(None)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each run: `id`, `status`, the inputs, the outputs and `error`."""
        import pandas as pd

        from vigf_torch.campaign.table import header, row

        return pd.DataFrame([row(self._ledger, run) for run in self.runs], columns=header(self._ledger))

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{len(self._ledger.having(status))} {status}" for status in ("done", "pending", "failed")
        )
        return f"<Campaign over {', '.join(self._space.names)}: {counts}>"

    def _ask(self, levels: Sequence[int]) -> Run:
        return self._ledger.open(*self._planner.next_run(levels))

    def _running_error(self) -> float | None:
        """The leave-one-out error of the model that the next `ask` will use, once it means something."""
        from vigf_torch.campaign.validation import validation

        model = self._planner.steering()
        return None if model is None else validation(model).nrmse or None

    def _model(self, output: str | None, least: int = 1) -> "Kriging":
        done, names = self._ledger.having("done"), self._ledger.output_names
        top = self._settings.levels - 1
        if (count := len(self._ledger.having("done", level=top))) < least:
            where = f" at level {top}" if top else ""
            raise CampaignError(
                f"This needs {least} or more finished runs{where}, got {count}. Use tell() or add()."
            )
        return self._planner.surrogate(names[0] if output is None else one_of("output", output, names)).final(
            done
        )

    @cached_property
    def _planner(self) -> "Planner":
        from vigf_torch.campaign.planner import Planner  # Torch takes seconds to load, and tell() needs none.

        return Planner(self._settings, self._ledger)
