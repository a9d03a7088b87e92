"""The campaign: ask for runs, tell it their results, and use the emulator."""

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from vigf_torch.campaign import summary, table
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.outcomes import outcome_of, outcomes_of
from vigf_torch.campaign.records import Prediction, Run, Validation
from vigf_torch.campaign.settings import DefaultName, DefaultNumber, settle, stored_inputs
from vigf_torch.campaign.store import Store
from vigf_torch.errors import CampaignError, one_of, warn, whole_number
from vigf_torch.limits import MAX_RUNS, check_count
from vigf_torch.space import Inputs

if TYPE_CHECKING:
    import pandas as pd
    import torch
    from botorch.models import ModelListGP
    from gpytorch.kernels import Kernel

    from vigf_torch.campaign.emulator import Emulator
    from vigf_torch.campaign.planner import Planner
    from vigf_torch.models.kriging import Kriging

VIGF, AUTO, ONE = DefaultName("vigf"), DefaultName("auto"), DefaultNumber(1)


class Campaign:
    """A sequential design and its emulator. Everything it takes or gives is in the user's units.

    Args:
        inputs: Names with `(low, high)`, `(low, high, "log")` or `(low, high, "int")`, or a sequence of
            such tuples.
        criterion: `"vigf"`, `"integrated"`, or the baselines `"eigf"`, `"mse"`, `"esloo"` and `"mice"`.
        kernel: As for `Kriging`.
        transform: The scale on which outputs are modelled: `"log"`, None, or `"auto"` to choose for each.
        initial: The size of the starting design, or one for each level. By default it is 3d, and 10d at
            the cheaper levels. Added runs count towards it.
        levels: The number of fidelity levels. They count from 0, the cheapest.
        costs: The cost of a run at each level, in any unit.
        feasible: A cheap test, called like the simulator. No run is proposed where it is false.
        seed: Makes the design repeatable.
        device: Where to fit, search and predict, such as `"cuda"`. By default, the CPU.
        path: An SQLite file to keep the campaign in. If it exists it is resumed: settings that are left
            out come from the file, and those that are given must agree with it.
    """

    def __init__(
        self,
        inputs: Inputs,
        *,
        criterion: str = VIGF,
        kernel: "str | Kernel" = AUTO,
        transform: str | None = AUTO,
        initial: int | Sequence[int] | None = None,
        levels: int = ONE,
        costs: Sequence[float] | None = None,
        feasible: Callable[..., Any] | None = None,
        seed: int | None = None,
        device: "str | torch.device | None" = None,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        store = None if path is None else Store(path)
        options = {
            "criterion": criterion,
            "kernel": kernel,
            "transform": transform,
            "initial": initial,
            "levels": levels,
            "costs": costs,
            "feasible": feasible,
            "seed": seed,
            "device": device,
        }
        self._settings = settle(store, inputs, options)
        self._space = self._settings.space
        self._ledger = Ledger(self._space, self._settings.levels, store)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        feasible: Callable[..., Any] | None = None,
        kernel: "Kernel | None" = None,
        device: "str | torch.device | None" = None,
    ) -> Self:
        """The campaign in a file. Code is never stored, so pass its `feasible` or kernel object again."""
        inputs = stored_inputs(Store(path))
        return cls(
            inputs, kernel=AUTO if kernel is None else kernel, feasible=feasible, device=device, path=path
        )

    def ask(self, q: int = 1) -> list[Run]:
        """`q` new runs, chosen with all pending runs in mind."""
        q, levels = whole_number("q", q, least=0), range(self._settings.levels)
        check_count("runs", len(self.runs) + q, MAX_RUNS)
        self._prepare()
        with self._ledger.writing():
            return [self._ledger.open(*self._planner.next_run(levels)) for _ in range(q)]

    def tell(self, run: Run | int, value: Any, error: str | BaseException | None = None) -> None:
        """Record a run's result: a number, or a dict of numbers. It is on the disk when this returns.

        `None`, or a value that is not finite, means that the run failed with `error`.
        """
        with self._ledger.writing():
            self._ledger.close(self._ledger.find(run), outcome_of(value, error, self._ledger.output_names))

    def cancel(self, run: Run | int) -> None:
        """Give up a pending run, so that its place is free again."""
        with self._ledger.writing():
            self._ledger.cancel(self._ledger.find(run))

    def add(self, X: Any, y: Any, level: int | None = None) -> list[Run]:
        """Record runs made elsewhere, by default at the highest level. A NaN marks a failed run."""
        points, level = self._space.points(X, whole=True), self._settings.level(level)
        with self._ledger.writing():
            check_count("runs", len(self._ledger.runs) + len(points), MAX_RUNS)
            outcomes = outcomes_of(y, len(points), self._ledger.output_names)
            runs = [self._ledger.open(x, level) for x in points]
            for run, outcome in zip(runs, outcomes, strict=True):
                self._ledger.close(run, outcome)
        if outside := self._space.outside(points):
            warn(
                f"Some added runs lie outside the bounds of {', '.join(outside)}. They are used all the same."
            )
        return runs

    def predict(self, X: Any, output: str | None = None) -> Prediction:
        """The mean and standard deviation at an `n x d` array, a DataFrame or a dict of columns.

        They have shape `n`, or `n x m` if there are several outputs and none is named.
        """
        points, emulators = self._space.points(X), self._emulators(output)
        if outside := self._space.outside(points):
            warn(f"Some points lie outside the bounds of {', '.join(outside)}, so the emulator extrapolates.")
        found = [emulator.predict(points) for emulator in emulators]
        return found[0] if len(found) == 1 else Prediction(*np.stack(found, axis=-1))

    def validate(self, output: str | None = None) -> Validation:
        """The leave-one-out `nrmse`, `q2` and `coverage`. Of several outputs, the worst of each."""
        emulators = self._emulators(output, least=2)
        if any(emulator.has_a_jump() for emulator in emulators):
            warn("The output seems to jump between runs. Near the jump, errors may far exceed this estimate.")
        return Validation.worst([emulator.validate() for emulator in emulators])

    def sensitivity(self, output: str | None = None) -> "pd.DataFrame":
        """The emulator's `first_order` and `total` Sobol indices, a row for each input.

        If there are several outputs and none is named, those columns stand under each output's name.
        """
        import pandas as pd

        from vigf_torch.campaign.sensitivity import sobol_indices

        frames = [sobol_indices(emulator, self._space) for emulator in self._emulators(output, least=2)]
        if self._settings.constrained:
            warn(
                "Sobol indices need independent inputs, so they cover the whole box, "
                "also where feasible is false and the emulator extrapolates."
            )
        return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=self._ledger.output_names)

    @property
    def runs(self) -> list[Run]:
        """Every run, in order of id."""
        with self._ledger.lock:
            self._ledger.refresh()
            return list(self._ledger.runs)

    @property
    def transforms(self) -> dict[str, str | None]:
        """For each output, the scale on which `model` predicts it: `"log"` (natural) or None."""
        logged = [emulator.logged for emulator in self._emulators(None)]
        return {
            name: "log" if log else None for name, log in zip(self._ledger.output_names, logged, strict=True)
        }

    @property
    def path(self) -> Path | None:
        """The file in which the campaign is kept."""
        return self._ledger.store.path if self._ledger.store else None

    @property
    def model(self) -> "Kriging | ModelListGP":
        """The emulator, or a list of one for each output. It takes the user's inputs: see `transforms`."""
        from botorch.models import ModelListGP

        models = [emulator.model for emulator in self._emulators(None)]
        return models[0] if len(models) == 1 else ModelListGP(*models).eval()

    def to_frame(self) -> "pd.DataFrame":
        """A row for each run: `id`, `status`, `level` if there are several, inputs, outputs and `error`."""
        import pandas as pd

        rows = [table.row(self._ledger, run) for run in self.runs]
        return pd.DataFrame(rows, columns=table.header(self._ledger))

    def __repr__(self) -> str:
        self._ledger.refresh()
        counts = ", ".join(
            f"{len(self._ledger.having(status))} {status}" for status in ("done", "pending", "failed")
        )
        return f"<Campaign over {', '.join(self._space.names)}: {counts}>"

    def _repr_html_(self) -> str:
        self._ledger.refresh()
        return summary.as_html(self._ledger)

    def _with_only(self, done: Sequence[Run]) -> Self:
        """A campaign in memory with the same settings, which knows only these results."""
        other = object.__new__(type(self))
        other._settings, other._space = self._settings, self._space
        other._ledger = Ledger(self._space, self._settings.levels, None)
        with other._ledger.writing():
            for run in done:
                other.tell(other._ledger.open(run.x, run.level), run.outputs)
        return other

    def _prepare(self) -> None:
        """Do the fitting for the next run now, so that it does not hold the file's write lock."""
        with self._ledger.lock:
            self._ledger.refresh()
            self._planner.steering()

    def _emulators(self, output: str | None, least: int = 1) -> "list[Emulator]":
        with self._ledger.lock:
            self._ledger.refresh()
            done, names, top = (
                self._ledger.having("done"),
                self._ledger.output_names,
                self._settings.levels - 1,
            )
            if (count := sum(run.level == top for run in done)) < least:
                where = f" at level {top}" if top else ""
                raise CampaignError(f"This needs {least} or more finished runs{where}, got {count}.")
            chosen = names if output is None else [one_of("output", output, names)]
            return [self._planner.surrogate(name).final(done) for name in chosen]

    @cached_property
    def _planner(self) -> "Planner":
        from vigf_torch.campaign.planner import Planner  # Torch takes seconds to load, and tell() needs none.

        return Planner(self._settings, self._ledger)
