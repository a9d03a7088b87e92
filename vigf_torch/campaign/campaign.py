"""The campaign: ask for runs, tell it their results, and use the emulator."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from vigf_torch import legacy, summary
from vigf_torch.campaign import provenance
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.matching import Telling
from vigf_torch.campaign.results import Told
from vigf_torch.campaign.runs import PLACED, Run, counts, having, tally
from vigf_torch.campaign.settings import Settings, settle, stored_inputs
from vigf_torch.campaign.store import Store
from vigf_torch.campaign.table import Columns
from vigf_torch.data import Dataset, rows_of
from vigf_torch.emulator.validation import Validation
from vigf_torch.errors import InputError, whole_number
from vigf_torch.options import MAX_RUNS, DefaultName, DefaultNumber, check_count
from vigf_torch.outcomes import outcome_of
from vigf_torch.space import Inputs

if TYPE_CHECKING:
    import pandas as pd
    import torch
    from botorch.models import ModelListGP
    from gpytorch.kernels import Kernel

    from vigf_torch.campaign.planner import Planner
    from vigf_torch.emulator.emulator import Emulator
    from vigf_torch.emulator.findings import Finding
    from vigf_torch.emulator.output import Prediction
    from vigf_torch.models.kriging import Kriging

VIGF, AUTO, ONE = DefaultName("vigf"), DefaultName("auto"), DefaultNumber(1)


class Campaign:
    """The runs of a simulator, and the choice of the next. It takes and gives your own units.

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
        units: Labels for plots and the report, by name, as in `{"speed": "m/s"}`. Nothing is converted.
        device: Where to fit, search and predict, such as `"cuda"`. By default, the CPU.
        path: An SQLite file to keep the campaign in. If it exists it is resumed: settings that are left
            out come from the file, and those that are given must agree with it.

    Example:
        >>> import vigf_torch as vt
        >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
        >>> for run in campaign.ask(3):
        ...     campaign.tell(run, run.inputs["x"] ** 2)
        >>> campaign
        <Campaign over x: 3 done, 0 pending, 0 failed>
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
        units: Mapping[str, str] | None = None,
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
            "units": units,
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
        """Open the campaign in a file.

        Args:
            path: A file that was given to `Campaign` or `emulate`.
            feasible: The campaign's feasibility test, if it had one. Code is never stored.
            kernel: Its GPyTorch kernel, if it had one.
            device: Where to fit, search and predict. By default, the CPU.

        Raises:
            InputError: If the file is missing, damaged, of another kind, or from a newer version.

        Example:
            >>> import vigf_torch as vt
            >>> runs = vt.Campaign({"x": (0, 1)}, path="runs.db").add([0.5], [1.0])
            >>> vt.Campaign.load("runs.db").runs == runs
            True
        """
        inputs = stored_inputs(Store(path))
        return cls(
            inputs, kernel=AUTO if kernel is None else kernel, feasible=feasible, device=device, path=path
        )

    def ask(self, q: int = 1) -> list[Run]:
        """Choose new runs, with all pending runs in mind.

        Args:
            q: How many.

        Returns:
            The runs. They stay pending until you `tell` their results or `cancel` them.

        Raises:
            CampaignError: If every feasible point is taken.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> [(run.id, run.status) for run in campaign.ask(2)]
            [(0, 'pending'), (1, 'pending')]
        """
        q, levels = whole_number("q", q, least=0), range(self.settings.levels)
        check_count("runs", len(self.runs) + q, MAX_RUNS)
        self.prepare()
        with self._ledger.writing():
            return [self._ledger.open(*self._planner.next_run(levels)) for _ in range(q)]

    def tell(self, run: Run | int, value: Any, error: str | BaseException | None = None) -> None:
        """Record a run's result. If the campaign has a file, the result is on the disk when this returns.

        Args:
            run: A run from `ask`, or its id.
            value: A number, or a dict of numbers. None, or a value that is not finite, marks a failure.
            error: The reason for a failure.

        Raises:
            InputError: If the run has another result already, or the outputs are not those of earlier runs.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> good, bad = campaign.ask(2)
            >>> campaign.tell(good, {"lift": 0.4})
            >>> campaign.tell(bad, None, error="The mesh tangled.")
            >>> good.status, bad.status
            ('done', 'failed')
        """
        with self._ledger.writing():
            self._ledger.close(self._ledger.find(run), outcome_of(value, error, self._ledger.output_names))

    def cancel(self, run: Run | int) -> None:
        """Give up a pending run, so that its place is free again.

        Args:
            run: A run from `ask`, or its id.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> campaign.cancel(campaign.ask()[0])
            >>> campaign.runs[0].status
            'cancelled'
        """
        with self._ledger.writing():
            self._ledger.cancel(self._ledger.find(run))

    def add(self, X: Any, y: Any, level: int | None = None) -> list[Run]:
        """Record runs that were made elsewhere: all of them or, if one is refused, none.

        Args:
            X: Their inputs: an `n x d` array, a DataFrame or a dict of columns.
            y: Their results: n numbers, or a DataFrame or a dict of columns. A NaN marks a failed run.
            level: Their fidelity level. By default, the highest.

        Returns:
            The new runs.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> [run.status for run in campaign.add({"x": [0.2, 0.7]}, [1.5, float("nan")])]
            ['done', 'failed']
        """
        level = self.settings.level(level)
        with self._ledger.writing():
            points, outcomes = rows_of(self.settings.space, X, y, self._ledger.output_names, as_runs=True)
            check_count("runs", len(self._ledger.runs) + len(points), MAX_RUNS)
            runs = [self._ledger.open(x, level) for x in points]
            for run, outcome in zip(runs, outcomes, strict=True):
                self._ledger.close(run, outcome)
        self.settings.space.warn_if_outside(points, are_runs=True)
        return runs

    def predict(self, X: Any, output: str | None = None) -> "Prediction":
        """Predict from the runs so far. The arguments and the result are those of `Emulator.predict`.

        Raises:
            CampaignError: If no run has finished.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> campaign.predict({"x": [0.6]}).mean.round(1)
            array([0.2])
        """
        return self.emulator.predict(X, output)

    def validate(self, output: str | None = None) -> Validation:
        """Judge the emulator. The argument and the result are those of `Emulator.validate`.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> campaign.validate().q2 > 0.9
            True
        """
        self.data.require(2)
        return self.emulator.validate(output)

    def check(self, output: str | None = None) -> list["Finding"]:
        """Look for reasons to distrust it. The argument and the result are those of `Emulator.check`.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=5, seed=0, progress=False)
            >>> [finding.kind for finding in campaign.check()]
            ['few runs']
        """
        return self.emulator.check(output)

    def sensitivity(self, output: str | None = None, *, intervals: bool = False) -> "pd.DataFrame":
        """Find the Sobol indices. The arguments and the result are those of `Emulator.sensitivity`.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> campaign.sensitivity()["total"].to_dict()
            {'x': 1.0}
        """
        self.data.require(2)
        return self.emulator.sensitivity(output, intervals=intervals)

    @property
    def emulator(self) -> "Emulator":
        """The `Emulator` of the runs that have finished. It is a snapshot, which later runs do not change.

        Raises:
            CampaignError: If no run has finished.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> campaign.emulator
            <Emulator of y over x, from 10 runs>
        """
        from vigf_torch.emulator.emulator import Emulator

        data = self.data
        if self._emulator is None or self._emulator.data.revision != data.revision:
            settings = self.settings
            self._emulator = Emulator(data, settings.modelling, settings.constrained, units=settings.units)
        self._emulator.feasible = self.settings.given_feasible
        return self._emulator

    @property
    def transforms(self) -> dict[str, str | None]:
        """For each output, the scale on which `model` predicts it: `"log"` (natural) or None.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> campaign.transforms
            {'y': None}
        """
        return self.emulator.transforms

    @property
    def model(self) -> "Kriging | ModelListGP":
        """The emulator's BoTorch model, or a list of one for each output. See `Emulator.model`.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> type(campaign.model).__name__
            'Kriging'
        """
        return self.emulator.model

    @property
    def runs(self) -> list[Run]:
        """Every run, in order of id, with what other processes have written to the file.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> campaign.ask(2) == campaign.runs
            True
        """
        with self._ledger.current():
            return list(self._ledger.runs)

    @property
    def data(self) -> Dataset:
        """The finished runs, as the `Dataset` that the emulator is fitted to.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> runs = campaign.add([0.2, 0.7], {"lift": [1.5, 2.5]})
            >>> campaign.data.values("lift")
            array([1.5, 2.5])
        """
        with self._ledger.current():
            return self._ledger.data

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names, which the first result settles. Before that there are none.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> runs = campaign.add([0.2, 0.7], {"lift": [1.5, 2.5]})
            >>> campaign.outputs
            ('lift',)
        """
        with self._ledger.current():
            return self._ledger.output_names

    @property
    def path(self) -> Path | None:
        """The file in which the campaign is kept, or None.

        Example:
            >>> import vigf_torch as vt
            >>> vt.Campaign({"x": (0, 1)}, path="runs.db").path.name
            'runs.db'
        """
        return self._ledger.store.path if self._ledger.store else None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each run: `id`, `status`, `level` if there are several, inputs, outputs and `error`.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> runs = campaign.add([0.2, 0.7], {"lift": [1.5, 2.5]})
            >>> list(campaign.to_frame())
            ['id', 'status', 'x', 'lift', 'error']
        """
        import pandas as pd

        runs, columns = self.runs, Columns(self.settings, self.outputs)
        return pd.DataFrame(map(columns.row, runs), columns=columns.header)

    # What the runner, the analysis and the command line need besides.

    def transaction(self) -> AbstractContextManager[None]:
        """A context in which all changes are made, in memory and on the disk, or none.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> with campaign.transaction():
            ...     campaign.cancel(campaign.ask()[0])
        """
        return self._ledger.writing()

    def expect(self, outputs: Sequence[str]) -> None:
        """Name the outputs ahead of the first result. If they have names already, nothing changes.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> campaign.expect(["lift"])
            >>> campaign.outputs
            ('lift',)
        """
        self._ledger.output_names = self.outputs or tuple(outputs)

    def record(self, rows: list[Told], quietly: bool = False) -> str:
        """Match the rows of `read_results` to runs, record all of them or none, and return a summary.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> campaign.record([])
            'Recorded 0 done, 0 failed. Still pending: 0.'
        """
        (telling := Telling(self._ledger, rows)).record()
        if not quietly:
            telling.warn_of_doubts()
        return telling.summary()

    def prepare(self, judge: bool = False) -> float | None:
        """Do the fitting for the next run now, so that it does not hold the file's write lock.

        Returns:
            If asked to `judge`, a quick leave-one-out NRMSE of the steering models, once it means something.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> campaign.prepare(judge=True) < 0.1
            True
        """
        with self._ledger.current():
            self._planner.steering()
            return self._planner.running_error() if judge else None

    def claim(self, levels: Sequence[int]) -> Run:
        """Like `ask`, one run at one of these `levels`, marked so that a later runner may `reclaim` it.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> campaign.claim([0]).by_runner
            True
        """
        with self._ledger.writing():
            return self._ledger.open(*self._planner.next_run(levels), by_runner=True)

    def reclaim(self) -> list[Run]:
        """A dead runner's runs, and the failures of a simulator that never worked and may be mended now.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> [campaign.claim([0])] == campaign.reclaim()
            True
        """
        with self._ledger.writing():
            working, left = set(self._ledger.data.level), having(self._ledger.runs, "pending", "failed")
            lost = (
                run for run in left if run.by_runner and (run.status == "pending" or run.level not in working)
            )
            return [self._ledger.reopen(run) for run in lost]

    def meet(self, level: int, digests: Mapping[str, str]) -> None:
        """Note the parts of a level's simulator, and warn if earlier results came from another.

        Example:
            >>> import vigf_torch as vt
            >>> vt.Campaign({"x": (0, 1)}).meet(0, {"case.in": "9f86d081"})
        """
        provenance.meet(self._ledger, level, digests)

    def caveats(self) -> list[str]:
        """A sentence for each change of the simulator that has results in use on both sides.

        Example:
            >>> import vigf_torch as vt
            >>> vt.Campaign({"x": (0, 1)}).caveats()
            []
        """
        with self._ledger.current():
            return provenance.caveats(self._ledger)

    def keep_in(self, path: str | os.PathLike[str]) -> None:
        """Write a campaign that has no file to a new one, and keep it there from now on.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> runs = campaign.add([0.2, 0.7], {"lift": [1.5, 2.5]})
            >>> campaign.keep_in("runs.db")
            >>> vt.Campaign.load("runs.db").runs == runs
            True
        """
        if self.path or (store := Store(path)).settings():
            raise InputError(f"{self.path or path} holds a campaign already, and was left as it is.")
        store.create(self.settings.record())
        self._ledger.keep_in(store)

    def adopt(self, emulator: "Emulator") -> bool:
        """Take up an emulator that was fitted earlier, if it is the one that the campaign would fit now.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)})
            >>> runs = campaign.add([0.2, 0.7], [1.5, 2.5])
            >>> campaign.adopt(vt.fit({"x": [0.2, 0.7]}, [1.5, 2.6], {"x": (0, 1)}))
            False
        """
        if is_same := emulator.origin == self.emulator.origin and not emulator.modelling.kernel_object:
            self._emulator, emulator.units = emulator, self.settings.units
        return is_same

    def criterion(self, points: np.ndarray, level: int) -> np.ndarray:
        """The logarithm of the criterion under the emulator, at `n x d` points and one level.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> campaign.criterion(campaign.data.X / 2, level=0).shape
            (10,)
        """
        (emulator := self.emulator).data.require_every_level()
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
            "emulator": self._emulator,
            **self._ledger.state(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        legacy.check_version(state := state if "version" in state else legacy.campaign_state(state), 1)
        self._emulator = state["emulator"]
        self.settings = Settings.from_record(state["settings"], **state["code"])
        self._ledger = Ledger(
            self.settings.space, self.settings.levels, state["path"] and Store(state["path"])
        )
        self._ledger.restore(state)

    @cached_property
    def _planner(self) -> "Planner":
        from vigf_torch.campaign.planner import Planner  # Torch takes seconds to load, and tell() needs none.

        return Planner(self.settings, self._ledger)
