"""The campaign: ask for runs, tell it their results, and use the emulator."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from vigf_torch import legacy, summary
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.matching import Telling
from vigf_torch.campaign.results import Told
from vigf_torch.campaign.runs import PLACED, Run, counts, having, tally
from vigf_torch.campaign.settings import Settings, settle, stored_inputs
from vigf_torch.campaign.store import Store
from vigf_torch.campaign.table import Columns
from vigf_torch.data import Dataset
from vigf_torch.emulator.validation import Validation
from vigf_torch.errors import whole_number
from vigf_torch.options import MAX_RUNS, DefaultName, DefaultNumber, check_count
from vigf_torch.outcomes import outcome_of, outcomes_of
from vigf_torch.space import Inputs

if TYPE_CHECKING:
    import pandas as pd
    import torch
    from botorch.models import ModelListGP
    from gpytorch.kernels import Kernel

    from vigf_torch.campaign.planner import Planner
    from vigf_torch.emulator.emulator import Emulator
    from vigf_torch.emulator.output import Prediction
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

    _emulator: "Emulator | None" = None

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
        self.settings = settle(store, inputs, options)
        self._ledger = Ledger(self.settings.space, self.settings.levels, store)
        self._ledger.refresh()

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
        q, levels = whole_number("q", q, least=0), range(self.settings.levels)
        check_count("runs", len(self.runs) + q, MAX_RUNS)
        self.prepare()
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
        points, level = self.settings.space.points(X, whole=True), self.settings.level(level)
        with self._ledger.writing():
            check_count("runs", len(self._ledger.runs) + len(points), MAX_RUNS)
            outcomes = outcomes_of(y, len(points), self._ledger.output_names)
            runs = [self._ledger.open(x, level) for x in points]
            for run, outcome in zip(runs, outcomes, strict=True):
                self._ledger.close(run, outcome)
        self.settings.space.warn_if_outside(points, are_runs=True)
        return runs

    def predict(self, X: Any, output: str | None = None) -> "Prediction":
        return self.emulator.predict(X, output)

    def validate(self, output: str | None = None) -> Validation:
        self.data.require(2)
        return self.emulator.validate(output)

    def sensitivity(self, output: str | None = None) -> "pd.DataFrame":
        self.data.require(2)
        return self.emulator.sensitivity(output)

    @property
    def emulator(self) -> "Emulator":
        from vigf_torch.emulator.emulator import Emulator

        data = self.data
        if self._emulator is None or self._emulator.data.revision != data.revision:
            self._emulator = Emulator(data, self.settings.modelling, self.settings.constrained)
        return self._emulator

    @property
    def transforms(self) -> dict[str, str | None]:
        return self.emulator.transforms

    @property
    def model(self) -> "Kriging | ModelListGP":
        return self.emulator.model

    @property
    def runs(self) -> list[Run]:
        with self._ledger.current():
            return list(self._ledger.runs)

    @property
    def data(self) -> Dataset:
        with self._ledger.current():
            return self._ledger.data

    @property
    def outputs(self) -> tuple[str, ...]:
        with self._ledger.current():
            return self._ledger.output_names

    @property
    def path(self) -> Path | None:
        return self._ledger.store.path if self._ledger.store else None

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        runs, columns = self.runs, Columns(self.settings, self.outputs)
        return pd.DataFrame(map(columns.row, runs), columns=columns.header)

    # What the runner, the analysis and the command line need besides.

    def transaction(self) -> AbstractContextManager[None]:
        return self._ledger.writing()

    def expect(self, outputs: Sequence[str]) -> None:
        self._ledger.output_names = self.outputs or tuple(outputs)

    def record(self, rows: list[Told], quietly: bool = False) -> str:
        (telling := Telling(self._ledger, rows)).record()
        if not quietly:
            telling.warn_of_doubts()
        return telling.summary()

    def prepare(self, judge: bool = False) -> float | None:
        """Do the fitting for the next run now, so that it does not hold the file's write lock."""
        with self._ledger.current():
            models = self._planner.steering()
            return max((each.held_out().validation().nrmse for each in models if judge), default=0) or None

    def claim(self, levels: Sequence[int]) -> Run:
        with self._ledger.writing():
            return self._ledger.open(*self._planner.next_run(levels), by_runner=True)

    def reclaim(self) -> list[Run]:
        """A dead runner's runs, and the failures of a simulator that never worked and may be mended now."""
        with self._ledger.writing():
            working, left = set(self._ledger.data.level), having(self._ledger.runs, "pending", "failed")
            lost = (
                run for run in left if run.by_runner and (run.status == "pending" or run.level not in working)
            )
            return [self._ledger.reopen(run) for run in lost]

    def keep_in(self, path: str | os.PathLike[str]) -> None:
        (store := Store(path)).create(self.settings.record())
        self._ledger.keep_in(store)

    def criterion(self, points: np.ndarray, level: int) -> np.ndarray:
        emulator = self.emulator
        return self._planner.criterion([emulator[name].model for name in emulator.data.outputs]).at(
            points, level
        )

    def __repr__(self) -> str:
        return f"<Campaign over {', '.join(self.settings.space.names)}: {tally(counts(self.runs), PLACED)}>"

    def _repr_html_(self) -> str:
        runs, levels = self.runs, range(self.settings.levels * (self.settings.levels > 1))
        rows = {
            "Runs": tally(counts(runs)),
            **{f"At level {each}": tally(counts(runs, each)) for each in levels},
        }
        return summary.as_html("Campaign", self.data, rows, {"File": str(self.path)} if self.path else {})

    def __getstate__(self) -> dict[str, Any]:
        """Plain values and the user's own code, so that a pickle outlasts a change of our layout."""
        settings, modelling = self.settings, self.settings.modelling
        code = {
            "kernel": modelling.kernel_object,
            "device": modelling.device,
            "feasible": settings.given_feasible,
        }
        path = self.path and str(self.path)
        return {
            "version": 1,
            "settings": settings.record(),
            "code": code,
            "path": path,
            **self._ledger.state(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = legacy.checked(state, 1, legacy.campaign_state)
        self.settings = Settings.from_record(state["settings"], **state["code"])
        self._ledger = Ledger(
            self.settings.space, self.settings.levels, state["path"] and Store(state["path"])
        )
        self._ledger.restore(state)

    @cached_property
    def _planner(self) -> "Planner":
        from vigf_torch.campaign.planner import Planner  # Torch takes seconds to load, and tell() needs none.

        return Planner(self.settings, self._ledger)
