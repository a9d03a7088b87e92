"""The emulator: what a user takes away."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from botorch.models import ModelListGP

from vigf_torch import __version__, aims, coordinates, legacy, marginals, summary
from vigf_torch.checks.findings import Finding, all_findings, of_designs, warn_of_findings
from vigf_torch.checks.suspects import find_suspects
from vigf_torch.data import Dataset, dataset_of
from vigf_torch.distributions import Distribution, generator
from vigf_torch.emulator import archive
from vigf_torch.errors import InputError, checked_level, warn, whole_number
from vigf_torch.models.geometry import even_points
from vigf_torch.models.kriging import Kriging
from vigf_torch.models.posterior import KrigingList
from vigf_torch.models.tensors import outside_inference
from vigf_torch.options import MAX_SAMPLED_VALUES, Modelling, check_count, stored_device
from vigf_torch.outcomes import Expected, with_arrays
from vigf_torch.outputs.core import EmulatorCore, checked_output, only_array, require_runs
from vigf_torch.outputs.output import Output, Prediction, modeller_of
from vigf_torch.outputs.validation import HeldOut, Validation
from vigf_torch.space import Space
from vigf_torch.support.arrays import as_array_if_nameless, check_aligned
from vigf_torch.support.waiting import showing_progress
from vigf_torch.support.words import counted, listed
from vigf_torch.uses.draws import drawn
from vigf_torch.uses.exceedance import exceedance
from vigf_torch.uses.plateaus import past_plateaus

if TYPE_CHECKING:
    import pandas as pd
    import torch
    from gpytorch.kernels import Kernel

# A kernel is not stored, so one that is given again must predict as before, to this share of the range.
SAME_SAMPLE = 1e-4


class Interval(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class Emulator(EmulatorCore):
    """A fast stand-in for a simulator, with error bars. It takes and gives NumPy arrays in your own units.

    You get one from `fit`, from `Campaign.emulator` or from `Emulator.load`. It never changes afterwards.

    Example:
        >>> import numpy as np, vigf_torch as vt
        >>> x = np.linspace(0, 3, 12)
        >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
        >>> emulator
        <Emulator of lift over angle, from 12 runs>
    """

    def __init__(
        self,
        data: Dataset,
        modelling: Modelling,
        constrained: bool = False,
        units: Mapping[str, str] | None = None,
        aim: aims.Aim = (),
    ) -> None:
        super().__init__(data, modelling, constrained, units, aim)
        data = self.data
        # A digest of all that the fit depends on.
        sources = [
            __version__,
            data.revision,
            data.space.record(),
            data.outputs,
            data.levels,
            modelling.record(),
            aims.record_of(aim),
            coordinates.record_of(data.coordinates),
        ]
        self.origin = hashlib.sha256(json.dumps([*sources, constrained]).encode()).hexdigest()

    @property
    def inputs(self) -> dict[str, Any]:
        """Each input's name, with its range in the form that `fit` and `Campaign` take.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.inputs
            {'angle': (0.0, 3.0)}
        """
        return {each.name: each.spec() for each in self.data.space.inputs}

    @property
    def distributions(self) -> dict[str, Any]:
        """By name, those of the inputs that are not uniform. They are the default wherever some are taken.

        Example:
            >>> import numpy as np, scipy.stats, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> angle = scipy.stats.norm(1.5, 0.3)
            >>> emulator = vt.fit({"angle": x}, np.sin(x), distributions={"angle": angle}, kernel="matern52")
            >>> float(emulator.distributions["angle"].std())
            0.3
        """
        return {name: marginals.from_record(record) for name, record in self.data.space.distributions.items()}

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs' names, in the order of the columns of a prediction.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.outputs
            ('lift',)
        """
        return self.data.outputs

    @property
    def coordinates(self) -> dict[str, dict[str, np.ndarray]]:
        """For each array that has them, the name and the values of each axis. `units` has their units.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> rate, times = np.linspace(1, 3, 8), [0.0, 0.5, 2.0]
            >>> decay = {"mass": np.exp(-np.outer(rate, times))}
            >>> emulator = vt.fit({"rate": rate}, decay, coordinates={"mass": {"time": times}}, kernel="rbf")
            >>> emulator.coordinates
            {'mass': {'time': array([0. , 0.5, 2. ])}}
        """
        return {
            output: {axis.name: np.array(axis.values) for axis in axes}
            for output, axes in self.data.coordinates.items()
        }

    def predict(self, X: Any, output: str | None = None, *, noise: bool = False) -> Prediction:
        """Predict the simulator's result, and how far off that may be.

        Args:
            X: The points: an `n x d` array, a DataFrame or a dict of columns. Those outside the box are
                answered with a warning.
            output: The name of one output. By default, all of them.
            noise: Whether `std` is that of a new run, with the simulator's noise, and not of its average.

        Returns:
            `mean` and `std`, each of shape `n`, or `n x m` if there are several outputs and none is named.
            For an array, each is `n x` its shape. Where the doubt is lopsided, as under a logarithm,
            `interval` gives its two ends.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> mean, std = emulator.predict({"angle": [0.5, 1.5]})
            >>> mean.round(2), std < 0.01
            (array([0.48, 1.  ]), array([ True,  True]))
        """
        points, outputs = self._asked(X, output, with_bands=True)
        return Prediction(*_side_by_side([each.predict(points, noise) for each in outputs]))

    def mean(self, X: Any, output: str | None = None) -> np.ndarray:
        """The `mean` of `predict` alone, which is much cheaper when there are many runs.

        Args:
            X: The points: an `n x d` array, a DataFrame or a dict of columns. Those outside the box are
                answered with a warning.
            output: The name of one output. By default, all of them.

        Returns:
            An array of shape `n`, or `n x m` if there are several outputs and none is named. For an output
            that is an array, it is `n x` its shape.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.mean([0.5, 1.5]).round(2)
            array([0.48, 1.  ])
        """
        points, outputs = self._asked(X, output)
        return _side_by_side([each.mean(points) for each in outputs])

    def gradient(self, X: Any, output: str | None = None) -> np.ndarray:
        """The exact derivatives of `mean` in each input, in your own units. That in a category is 0.

        Args:
            X: The points, as for `predict`.
            output: The name of one output. By default, all of them.

        Returns:
            The shape of `mean`, with a last axis for the inputs. For one number at n points that is `n x d`.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.gradient([1.0]).round(2)
            array([[0.54]])
        """
        points, outputs = self._asked(X, output)
        slopes = _side_by_side([each.gradient(points) for each in outputs], axis=-2)
        return np.where(self.data.space.cube.is_category, 0.0, slopes)  # A user's kernel sees a number there.

    def interval(
        self, X: Any, output: str | None = None, *, level: float = 0.95, noise: bool = False
    ) -> Interval:
        """The band that should hold the simulator's result.

        Args:
            X: The points: an `n x d` array, a DataFrame or a dict of columns. Those outside the box are
                answered with a warning.
            output: The name of one output. By default, all of them.
            level: The probability that the band holds, between 0 and 1.
            noise: Whether the band is for a new run, with the simulator's noise.

        Returns:
            `low` and `high`, each with the shape of `mean`.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> low, high = emulator.interval([0.5], level=0.99)
            >>> (low < np.sin(0.5)) & (np.sin(0.5) < high)
            array([ True])
        """
        z = -NormalDist().inv_cdf((1 - checked_level("level", level)) / 2)
        points, outputs = self._asked(X, output, with_bands=True)
        return Interval(*_side_by_side([each.interval(points, z, noise) for each in outputs]))

    def probability(
        self,
        X: Any,
        output: str | None = None,
        *,
        above: float | None = None,
        below: float | None = None,
        noise: bool = False,
    ) -> np.ndarray:
        """The probability at each point, by the emulator's doubt, that the result passes a threshold.

        Args:
            X: The points, as for `predict`.
            output: The name of an output that is one number. It may be left out if there is only one.
            above: The value that the result is above.
            below: The value that it is below. With both, it is between the two.
            noise: Whether it is for a new run, with the simulator's noise.

        Returns:
            An array of shape `n`.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.probability([0.5, 1.5], "lift", above=0.9).round(2)
            array([0., 1.])
        """
        names = self._names(output)
        if len(names) > 1:
            raise InputError(f"output: the emulator has {listed(names)}. Name one of them.")
        threshold = aims.Threshold(names[0], above=above, below=below)
        aims.check_outputs((threshold,), self.data)
        points, _ = self._asked(X, threshold.output)
        emulator = past_plateaus(self, (threshold,), Distribution(self.data.space))
        return exceedance(emulator[threshold.output], threshold, points, noise)

    def sample(
        self, X: Any, size: int, output: str | None = None, seed: int | None = 0, *, noise: bool = False
    ) -> np.ndarray:
        """Draw what the simulator may give at some points, with errors that go together between them.

        Args:
            X: The points, as for `predict`.
            size: The number of draws.
            output: The name of one output. By default, all of them, each drawn apart from the others.
            seed: The same one gives the same result.
            noise: Whether each value is a new run, with the simulator's noise.

        Returns:
            `size x` the shape of `mean`. Each draw is one simulator that could have given the runs.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.sample([0.5, 1.5], 100).shape
            (100, 2)
        """
        size, rng = whole_number("size", size), generator(seed)
        points, outputs = self._asked(X, output, with_bands=True)
        count = size * len(points) * sum(each.layout.mask.size for each in outputs)
        check_count("values in the draws", count, MAX_SAMPLED_VALUES, "Ask for fewer draws or points.")
        return _side_by_side([drawn(each, points, size, rng, noise=noise) for each in outputs])

    def validate(self, output: str | None = None) -> Validation:
        """Judge the emulator by leaving out a tenth of its runs at a time, and fitting it afresh.

        Each run counts by the share of the box, or of the inputs' distributions, that it stands for. With the
        default kernel, the error allows for a new point being easier than a run that is left out. It warns of
        whatever `check` finds.

        Args:
            output: The name of one output. By default, the worst of each figure over all of them.

        Returns:
            `nrmse`, the root mean squared error over the output's range; `q2`, the share of the variance that
            is explained; and `coverage`, the share of runs inside their 95% band.

        Raises:
            CampaignError: If there are fewer than two runs.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.validate().q2 > 0.99
            True
        """
        self.data.require(2)
        names = self._names(output)
        with showing_progress():
            models = self.fitted(names, find_suspects, Output.cross_validated)
        warn_of_findings(self, names)
        return Validation.worst([each.validation() for each in models])

    def check(self, output: str | None = None) -> list[Finding]:
        """Look for reasons to distrust the emulator or its runs, which the error of `validate` cannot show.

        Args:
            output: The name of one output. By default, all of them.

        Returns:
            A `Finding` for each, with its `kind`, the `output` and the `runs` concerned, and a `message` that
            says what to do. The list is empty if all is well.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> (finding,) = vt.fit({"angle": x}, np.cos(x), {"angle": (0, 10)}, kernel="matern52").check()
            >>> print(finding.message)
            There are no runs with angle above 3, which is 70% of the box. ...
        """
        return all_findings(self, self._names(output))

    def test(self, X: Any, y: Any, output: str | None = None) -> Validation:
        """Judge the emulator by runs that it has never seen.

        Args:
            X: The inputs of the runs, as for `predict`.
            y: Their results, as for `fit`. Columns that are not wanted are ignored.
            output: The name of one output. By default, the worst of each figure over all of them.

        Returns:
            The figures of `validate`, against the spread of these results. The bands allow for noise.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> fresh = np.array([0.4, 1.3, 2.5])
            >>> emulator.test(fresh, np.sin(fresh)).nrmse < 0.01
            True
        """
        names, found = self._names(output), []
        check_aligned(X=X, y=y)
        if not isinstance(getattr(y, "name", None), str):
            y = as_array_if_nameless("y", y)
        if isinstance(y, Mapping) or hasattr(y, "columns"):
            y = with_arrays(y, [name for name in names if self.data.shape(name)])
            if missing := [name for name in names if name not in y]:
                raise InputError(f"y: expected a column for the output {missing[0]!r}, got {list(y)}.")
            y = {name: y[name] for name in names}
        elif getattr(y, "name", None) in set(self.outputs) - set(names):
            raise InputError(f"y: it is named {y.name!r}, but the output to test is {names[0]!r}.")
        shapes = {name: self.data.shape(name) for name in self.outputs}
        is_whole = getattr(y, "shape", ())[1:] == (len(self.outputs),) and not any(shapes.values())
        masks = {name: self.data.layout(name).mask for name in names if shapes[name]}
        expected = Expected(self.outputs if is_whole else names, shapes=shapes, masks=masks)
        runs = dataset_of(self.data.space, X, y, expected)
        runs.space.warn_if_outside(runs.X)
        for model in self.fitted(names):
            answers = runs.results(model.name), model.mean(runs.X), *model.interval(runs.X, noise=True)
            held = HeldOut._make([*map(model.layout.table, answers), np.ones(len(runs))])
            found.append(held.validation(like=model.values))
        return Validation.worst(found)

    def sensitivity(
        self,
        output: str | None = None,
        *,
        distributions: Any = None,
        intervals: bool = False,
        by_place: bool = False,
        groups: Mapping[str, Sequence[str]] | None = None,
    ) -> "pd.DataFrame":
        """Find how much of an output's variance each input causes: the Sobol indices of the mean.

        Args:
            output: The name of one output. By default, all of them.
            distributions: Those of the inputs, as for `propagate`. By default, the emulator's own.
            intervals: Whether to add where the simulator's own indices may lie, given the emulator's error,
                as `first_order_low`, `first_order_high`, `total_low` and `total_high`.
            by_place: Whether to give them for each place of an array, and not for the whole of it.
            groups: Names for sets of inputs that count as one, as in `{"geometry": ["span", "chord"]}`.

        Returns:
            A row for each input, with `first_order`, its share alone, and `total`, its share with the others.
            If there are several outputs and none is named, those columns stand under each output's name.
            With `by_place` there is a row for each place, and a column for each input under both of those.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.sensitivity()["total"].to_dict()
            {'angle': 1.0}
        """
        import pandas as pd

        from vigf_torch.uses.sensitivity import Factors, indices_by_place, indices_of

        names = (only_array(self, output),) if by_place else self._names(output)
        if by_place and intervals:
            raise InputError("intervals: they are for a whole output, so leave out either that or by_place.")
        require_runs(self, names)
        factors = Factors.of(self.data.space, distributions, groups)
        if by_place:
            frames = [indices_by_place(self[names[0]], factors)]
        else:
            frames = [
                indices_of(self[name], factors, of_designs(self, [name]) if intervals else None)
                for name in names
            ]
        for finding in of_designs(self, names):
            warn(finding.message)
        if self.constrained and distributions is None and not self.data.space.distributions:
            warn(
                "Sobol indices need independent inputs, so they cover the whole box, "
                "also where feasible is false and the emulator extrapolates."
            )
        return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=names)

    @property
    def transforms(self) -> dict[str, str | None]:
        """For each output, the scale on which `model` predicts it: `"log"` (natural) or None.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.transforms
            {'lift': None}
        """
        return {name: self[name].transform.name for name in self.outputs}

    @property
    def model(self) -> Kriging | ModelListGP:
        """The BoTorch model, or a list of one for each output. It takes your inputs: see `transforms`.

        It has the emulator's runs and parameters. Changing it does not change the emulator. The mean and the
        draws of its posterior keep to `output_bounds`.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> type(emulator.model).__name__
            'Kriging'
        """
        models = [each.model for each in self.fitted(self.outputs)]
        return models[0] if len(models) == 1 else KrigingList(*models).eval()

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the emulator and its runs to one file, which holds no code and no pickle.

        Args:
            path: The file, such as `"wing.vigf"`. One that exists is replaced, unless it is a campaign's.

        Returns:
            The path.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.save("wing.vigf").name
            'wing.vigf'
        """
        self.fitted(self.outputs, find_suspects, Output.cross_validated)
        state = self._state()
        return archive.write(path, {**state, "sample": _sample(self).tolist()})

    def export(self, path: str | os.PathLike[str]) -> Path:
        """Write the emulator as an ONNX model, to run without Python or torch. It needs the `onnx` extra.

        The model's input `x` is `n x d` in float64, and each output gives `NAME` and `NAME_std`, as `predict`
        does. Its metadata has the names, bounds and choices.

        Args:
            path: The file, such as `"wing.onnx"`. One that exists is replaced, unless it is a campaign's.

        Returns:
            The path.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> emulator.export("wing.onnx").name
            'wing.onnx'
        """
        from vigf_torch.uses.export import onnx_bytes

        with archive.replacing(path) as file:
            self.fitted(self.outputs)
            state = self._state()
            on_cpu = object.__new__(type(self))
            on_cpu.__setstate__(state | {"code": self.modelling.code() | {"device": None}})
            file.write(onnx_bytes(on_cpu))
        return Path(path).expanduser()

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        kernel: "Kernel | None" = None,
        device: "str | torch.device | None" = None,
    ) -> Self:
        """Read a saved emulator. Nothing is fitted again, and it predicts as it did.

        Args:
            path: A file that `save` wrote.
            kernel: The GPyTorch kernel that it was made with, if it was. Code is never stored.
            device: Where to predict, such as `"cuda"`. By default, the CPU.

        Raises:
            InputError: If the file is missing, damaged, of another kind, or from a newer version.

        Example:
            >>> import numpy as np, vigf_torch as vt
            >>> x = np.linspace(0, 3, 12)
            >>> emulator = vt.fit({"angle": x}, {"lift": np.sin(x)}, kernel="matern52")
            >>> vt.Emulator.load(emulator.save("wing.vigf")).mean([0.5]).round(2)
            array([0.48])
        """
        emulator = object.__new__(cls)
        with archive.reading(path) as state:
            emulator._restore(state, kernel, device)
            if kernel is not None and abs(_sample(emulator) - state["sample"]).max() > SAME_SAMPLE:
                raise InputError(f"kernel: with this one, {path} does not predict as it did. Pass its own.")
        return emulator

    def __repr__(self) -> str:
        names = (summary.some(each, ", ") for each in (self.outputs, self.data.space.names))
        return "<Emulator of {} over {}, from {}>".format(*names, counted(len(self.data), "run"))

    def _repr_html_(self) -> str:
        sizes = [
            f"{len(runs):,}" + f" at level {level}" * (self.data.levels > 1)
            for level, runs in enumerate(self.data.by_level)
        ]
        lines = [f"{name}: {self[name].validation().in_words()}" for name in self.known if self[name].checked]
        after = {"Accuracy": summary.some(lines, "\n") or "not known yet: see validate()"}
        return summary.as_html(
            "Emulator", self.data, self.aim, before={"Runs": ", ".join(sizes)}, after=after
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**self._state(), "code": self.modelling.code()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        legacy.check_version(state, archive.FORMAT_VERSION)
        self._restore(state, state["code"]["kernel"], stored_device(state["code"]["device"]))

    @outside_inference()
    def _restore(self, state: dict[str, Any], kernel: Any, device: Any) -> None:
        arrays: dict[str, Any] = {name: np.array(state[name]) for name in archive.arrays_in(state)}
        arrays |= {
            key: {name: np.array(own) for name, own in state.get(key, {}).items()}
            for key in archive.BY_OUTPUT
        }
        arrays["coordinates"] = coordinates.from_record(state.get("coordinates"))
        data = Dataset(Space.from_record(state), tuple(state["outputs"]), levels=state["levels"], **arrays)
        modelling = Modelling.from_record(state, kernel, device)
        aim = aims.from_record(state.get("aim", []))
        super().__init__(data, modelling, state["constrained"], state.get("units"), aim)
        self.origin = state["origin"]
        for name, record in state["fitted"].items():
            self.known[name] = Output.restore(modeller_of(name, data, modelling, aim), data, record)

    def _state(self) -> dict[str, Any]:
        return {
            "version": archive.FORMAT_VERSION,
            **self.data.space.record(),
            "outputs": self.outputs,
            "levels": self.data.levels,
            **self.modelling.record(),
            "constrained": self.constrained,
            "origin": self.origin,
            "units": self.units,
            "aim": aims.record_of(self.aim),
            "coordinates": coordinates.record_of(self.data.coordinates),
            "fitted": {name: each.record() for name, each in self.known.items()},
            **{name: getattr(self.data, name) for name in (*archive.ARRAYS, *archive.BY_OUTPUT)},
        }

    def _names(self, output: str | None) -> tuple[str, ...]:
        return self.outputs if output is None else (checked_output(self, output),)

    def _asked(self, X: Any, output: str | None, with_bands: bool = False) -> tuple[np.ndarray, list[Output]]:
        """The points, checked, and the model of the output that is named, or those of all."""
        points, names = self.data.space.points(X), self._names(output)
        if len({self.data.shape(name) for name in names}) > 1:
            raise InputError(f"output: {listed(names)} have different shapes, so name one of them.")
        self.data.space.warn_if_outside(points)
        if with_bands and len(names) > 1 and self.modelling.kernel == "auto":
            return points, self.fitted(names, Output.cross_validated)
        return points, self.fitted(names)


def _side_by_side(answers: Sequence[Any], axis: int = -1) -> Any:
    """The answer of one output, or those of several along a new axis."""
    return answers[0] if len(answers) == 1 else np.stack(answers, axis=axis)


def _sample(emulator: Emulator) -> np.ndarray:
    """The means at a few fixed points, as shares of each output's range."""
    space, names = emulator.data.space, emulator.outputs
    points = space.spread(even_points(8, space.dim).numpy())
    return np.array(
        [emulator[name].features(points)[:, 0] / (np.ptp(emulator[name].values) or 1) for name in names]
    )
