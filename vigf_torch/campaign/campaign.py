"""The campaign: ask for runs, tell it their results, and use the emulator."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from vigf_torch import legacy, summary
from vigf_torch.aims import GivenAim
from vigf_torch.campaign import changes, revision
from vigf_torch.campaign.driver import Driver
from vigf_torch.campaign.history import Change
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.runs import USUAL, Run, counts, tally
from vigf_torch.campaign.settings import Settings, settle, stored_settings
from vigf_torch.campaign.store import Store
from vigf_torch.campaign.table import Columns
from vigf_torch.data import Dataset, rows_of
from vigf_torch.errors import warn, whole_number
from vigf_torch.options import MAX_RUNS, DefaultName, DefaultNumber, check_count, stored_device
from vigf_torch.outputs.validation import Validation
from vigf_torch.space import Inputs

if TYPE_CHECKING:
    import pandas as pd
    import torch
    from botorch.models import ModelListGP
    from gpytorch.kernels import Kernel

    from vigf_torch.checks.findings import Finding
    from vigf_torch.emulator.emulator import Emulator
    from vigf_torch.models.kriging import Kriging
    from vigf_torch.outputs.output import Prediction

VIGF, AUTO, ONE = DefaultName("vigf"), DefaultName("auto"), DefaultNumber(1)
UNCHANGED = DefaultName("unchanged")
PICKLE_VERSION = 4


class Campaign:
    """The runs of a simulator, and the choice of the next. It takes and gives your own units.

    Args:
        inputs: Names with `(low, high)`, `(low, high, "log")`, `(low, high, "int")`, a list of text, a
            `Choice` or a SciPy distribution, or a sequence of those. A distribution's range is its far
            quantiles.
        distributions: Where the inputs lie, in any form that `propagate` takes. The runs follow them, and the
            emulator is judged there.
        aim: A `Threshold`, or a list of them of which any is a failure. Runs then go where it is in doubt
            whether the simulator fails. Or a `Measurement`, or a list of experiments, and runs then go where
            the inputs may match it.
        criterion: `"vigf"`, `"integrated"`, or the baselines `"eigf"`, `"mse"`, `"esloo"` and `"mice"`.
            The default is `"vigf"`, or `"integrated"` if it is `noisy`. With distributions or an aim,
            `"integrated"` stands in for `"vigf"`.
        kernel: As for `Kriging`.
        transform: The scale on which outputs are modelled: `"log"`, None, or `"auto"` to choose for each.
        noisy: Whether the simulator is random, as for `fit`. Runs may then repeat, and each has a `seed`.
        gradients: As for `fit`, and so are `output_bounds` and `coordinates`.
        initial: The size of the starting design, or one for each level. By default it is 3d, or 2d with
            an aim, and 10d at the cheaper levels. With gradients it is at most 5, and 15. Added runs
            count towards it.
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

    def __init__(
        self,
        inputs: Inputs,
        *,
        distributions: Any = None,
        aim: GivenAim | None = None,
        criterion: str = VIGF,
        kernel: "str | Kernel" = AUTO,
        transform: str | None = AUTO,
        noisy: bool | Mapping[str, str] | None = None,
        gradients: Mapping[str, str] | None = None,
        output_bounds: Mapping[str, Any] | None = None,
        coordinates: Mapping[str, Any] | None = None,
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
            "aim": aim,
            "criterion": criterion,
            "kernel": kernel,
            "transform": transform,
            "noisy": noisy,
            "gradients": gradients,
            "output_bounds": output_bounds,
            "coordinates": coordinates,
            "initial": initial,
            "levels": levels,
            "costs": costs,
            "feasible": feasible,
            "seed": seed,
            "units": units,
            "device": device,
        }
        self._open(settle(store, inputs, distributions, options), store)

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
        campaign = object.__new__(cls)
        cls._open(campaign, stored_settings(store := Store(path), kernel, device, feasible), store)
        return campaign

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
        self.driver.prepare()
        with self._ledger.writing():
            return list(self.driver.claim(q, lambda: levels, by_runner=False))

    def tell(self, run: Run | int, value: Any, error: str | BaseException | None = None) -> None:
        """Record a run's result. If the campaign has a file, the result is on the disk when this returns.

        Args:
            run: A run from `ask`, or its id.
            value: A number or an array, or a dict of them. None marks a failure, and so does a value that is
                not finite, or an array of another shape than the other runs gave. The values of such a run
                are kept as its `rejected`. NaNs at the same places of every run's array are a mask, which
                the second such run shows.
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
            changes.tell(self._ledger, self._ledger.find(run), value, error)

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
            changes.cancel(self._ledger, self._ledger.find(run))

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
        if (
            level is None
            and self.settings.levels > 1
            and "level" in set(getattr(X, "columns", ())) - set(self.settings.space.names)
        ):
            warn(
                "The column level is not read, so all runs were added at the highest. Add each level by "
                "itself."
            )
        level = self.settings.level(level)
        with self._ledger.writing():
            points, outcomes = rows_of(self.settings.space, X, y, self._ledger.expected, as_runs=True)
            check_count("runs", len(self._ledger.runs) + len(points), MAX_RUNS)
            runs = [self._ledger.open(x, level) for x in points]
            for run, outcome in zip(runs, outcomes, strict=True):
                self._ledger.close(run, outcome)
        self.settings.space.warn_if_outside(points, are_runs=True)
        return runs

    def amend(self, run: Run | int, value: Any) -> None:
        """Correct a run's result. The `history` keeps the old one.

        Args:
            run: A finished run, or its id.
            value: As for `tell`. A dict may have only the outputs to change. None marks the run as failed.

        Raises:
            InputError: If a value has another shape than the other runs in use give it.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)})
            >>> (run,) = campaign.add([0.5], [15.0])
            >>> campaign.amend(run, 1.5)
            >>> run.outputs, campaign.history()[0].old
            ({'y': 1.5}, {'outputs': {'y': 15.0}})
        """
        with self._ledger.writing():
            changes.correct(self._ledger, self._ledger.find(run), value)

    def exclude(self, run: Run | int, reason: str | None = None) -> None:
        """Leave a run out of the emulator and of the choice of runs. It keeps its result, and stays spent.

        Args:
            run: A finished run, or its id.
            reason: It becomes the run's `error`.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)})
            >>> good, bad = campaign.add([0.2, 0.7], [1.5, -9999])
            >>> campaign.exclude(bad, "The solver diverged.")
            >>> bad.status, campaign.emulator
            ('excluded', <Emulator of y over x, from 1 run>)
        """
        with self._ledger.writing():
            changes.exclude(self._ledger, self._ledger.find(run), reason)

    def include(self, run: Run | int) -> None:
        """Take back a run that was excluded.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)})
            >>> (run,) = campaign.add([0.5], [1.5])
            >>> campaign.exclude(run)
            >>> campaign.include(run)
            >>> run.status
            'done'
        """
        with self._ledger.writing():
            changes.include(self._ledger, self._ledger.find(run))

    def retry(self, runs: Run | int | Iterable[Run | int] | None = None) -> list[Run]:
        """Make failed runs pending again. `emulate` then makes them first, at no further cost to the budget.

        Args:
            runs: Failed runs, or their ids. By default, all that lie inside the bounds.

        Returns:
            The runs.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)})
            >>> campaign.tell(campaign.ask()[0], None, error="No licence.")
            >>> [run.status for run in campaign.retry()]
            ['pending']
        """
        with self._ledger.writing():
            given = runs if isinstance(runs, Iterable) else [] if runs is None else [runs]
            return changes.retry(self._ledger, None if runs is None else list(map(self._ledger.find, given)))

    def revise(
        self,
        inputs: Inputs | None = None,
        *,
        held: Mapping[str, Any] | None = None,
        outputs: Sequence[str] | None = None,
        criterion: str | None = None,
        kernel: "str | Kernel | None" = None,
        transform: str | None = UNCHANGED,
        noisy: bool | Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        feasible: Callable[..., Any] | Literal[False] | None = None,
        distributions: Any = None,
        aim: GivenAim | Literal[False] | None = None,
        output_bounds: Mapping[str, Any] | Literal[False] | None = None,
        coordinates: Mapping[str, Any] | Literal[False] | None = None,
        gradients: Mapping[str, str] | Literal[False] | None = None,
    ) -> None:
        """Change the settings. The runs keep their ids, and what is left out stays as it is.

        Args:
            inputs: All of the inputs, with their new bounds and scales. There may be new ones.
            held: For each new input, the value that it had in the runs so far.
            outputs: All of the outputs to emulate. Runs that lack a new one still count for the others, and
                the values of one that is dropped are kept.
            criterion: As for `Campaign`, and so are `kernel`, `transform`, `noisy` and `units`.
            feasible: Another feasibility test, or False to remove the one that the campaign has.
            distributions: Others, or False to remove them all. An input that was given as a distribution
                keeps it unless it is named here, and its range then follows the new one.
            aim: Another aim, or False to remove it. So it is for `output_bounds`, `coordinates` and
                `gradients`.

        Raises:
            InputError: If an input is dropped, a new one is not `held`, or a run cannot lie on a new scale.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)})
            >>> (run,) = campaign.add([0.5], [1.5])
            >>> campaign.revise({"x": (0, 2), "load": (500, 2000)}, held={"load": 1000})
            >>> run.inputs
            {'x': 0.5, 'load': 1000.0}
        """
        options = {
            "inputs": inputs,
            "outputs": outputs,
            "criterion": criterion,
            "kernel": kernel,
            "noisy": noisy,
            "units": units,
            "feasible": feasible,
            "distributions": distributions,
            "aim": aim,
            "output_bounds": output_bounds,
            "coordinates": coordinates,
            "gradients": gradients,
        }
        given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
        with self._ledger.writing():
            revision.revise(
                self._ledger, given if transform is UNCHANGED else given | {"transform": transform}, held
            )
            changes.readmit(self._ledger)

    def history(self) -> list[Change]:
        """Every change, oldest first. Each has its `time`, `action` and `run`, and `old` and `new` values.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)})
            >>> campaign.revise(criterion="mse")
            >>> campaign.history()[0][1:]
            ('revise', None, {'criterion': 'vigf'}, {'criterion': 'mse'})
        """
        with self._ledger.current():
            return deepcopy(self._ledger.history)

    def predict(self, X: Any, output: str | None = None, *, noise: bool = False) -> "Prediction":
        """Predict from the runs so far. The arguments and the result are those of `Emulator.predict`.

        Raises:
            CampaignError: If no run has finished.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> campaign.predict({"x": [0.6]}).mean.round(1)
            array([0.2])
        """
        return self.emulator.predict(X, output, noise=noise)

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

    def sensitivity(
        self,
        output: str | None = None,
        *,
        distributions: Any = None,
        intervals: bool = False,
        by_place: bool = False,
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> "pd.DataFrame":
        """Find the Sobol indices. The arguments and the result are those of `Emulator.sensitivity`.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.emulate(lambda x: x**3, {"x": (-1, 1)}, budget=10, seed=0, progress=False)
            >>> campaign.sensitivity()["total"].to_dict()
            {'x': 1.0}
        """
        self.data.require(2)
        return self.emulator.sensitivity(
            output, distributions=distributions, intervals=intervals, by_place=by_place, groups=groups
        )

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
        return self.driver.emulator()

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
    def settings(self) -> Settings:
        """The arguments that the campaign has now, for the library's own use.

        Example:
            >>> import vigf_torch as vt
            >>> vt.Campaign({"x": (0, 1)}).settings.criterion
            'vigf'
        """
        with self._ledger.current():
            return self._ledger.settings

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
            return self._ledger.names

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

        An array is one cell.

        Example:
            >>> import vigf_torch as vt
            >>> campaign = vt.Campaign({"x": (0, 1)}, seed=0)
            >>> runs = campaign.add([0.2, 0.7], {"lift": [1.5, 2.5]})
            >>> list(campaign.to_frame())
            ['id', 'status', 'x', 'lift', 'error']
        """
        import pandas as pd

        runs, columns = self.runs, Columns(self.settings, self.driver.expected)
        return pd.DataFrame(map(columns.row, runs), columns=columns.header)

    def _open(self, settings: Settings, store: Store | None) -> None:
        self._ledger = Ledger(settings, store)
        self._ledger.refresh()
        self.driver = Driver(self._ledger)

    def __repr__(self) -> str:
        return f"<Campaign over {', '.join(self.settings.space.names)}: {tally(counts(self.runs), USUAL)}>"

    def _repr_html_(self) -> str:
        runs, levels = self.runs, range(self.settings.levels * (self.settings.levels > 1))
        rows = {
            "Runs": tally(counts(runs)),
            **{f"At level {each}": tally(counts(runs, each)) for each in levels},
        }
        after = {"File": str(self.path)} if self.path else {}
        return summary.as_html("Campaign", self.data, self.settings.aim, before=rows, after=after)

    def __getstate__(self) -> dict[str, Any]:
        """Plain values and the user's own code, so that a pickle outlasts a change of our layout."""
        settings = self._ledger.settings
        code = settings.modelling.code() | {"feasible": settings.given_feasible}
        own = {"path": self.path and str(self.path), "emulator": self.driver.last_emulator}
        return {"version": PICKLE_VERSION, "code": code, **own, **self._ledger.state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        legacy.check_version(
            state := state if "version" in state else legacy.campaign_state(state), PICKLE_VERSION
        )
        code = state["code"] | {"device": stored_device(state["code"]["device"])}
        settings = Settings.from_record(state["settings"], **code)
        self._ledger = Ledger(settings, state["path"] and Store(state["path"]))
        self._ledger.restore(state)
        self.driver = Driver(self._ledger, state["emulator"])
