"""What the plots and the report are made from. Each part is computed when it is first needed, and once."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from vigf_torch import aims
from vigf_torch.analysis.curve import Curve, error_curve
from vigf_torch.campaign.campaign import Campaign
from vigf_torch.campaign.ledger import Ledger
from vigf_torch.campaign.planner import Planner
from vigf_torch.campaign.runs import Run
from vigf_torch.campaign.settings import Settings
from vigf_torch.checks.findings import Finding, probes_of
from vigf_torch.emulator.emulator import Emulator
from vigf_torch.errors import InputError, one_of, quietly
from vigf_torch.outputs.validation import HeldOut, Validation, range_of
from vigf_torch.uses.answers import Answer, answer_of
from vigf_torch.uses.calibration import Calibration

if TYPE_CHECKING:
    import pandas as pd


class Evidence:
    """A campaign or an emulator at one moment, since a campaign may be running."""

    def __init__(self, source: Campaign | Emulator) -> None:
        if isinstance(source, Campaign):
            self.campaign: Campaign | None = source
            self.emulator = source.emulator if source.data.top else None
            self.data = self.emulator.data if self.emulator else source.data
            self.settings, self.runs = source.settings, source.runs
        elif isinstance(source, Emulator):
            self.campaign, self.emulator, self.data = None, source, source.data
            self.settings, self.runs = as_campaign(source)
        else:
            raise InputError(f"Expected a Campaign or an Emulator, got {type(source).__name__}.")
        self.space = self.data.space

    def output(self, name: str | None) -> "Output":
        """The only one, if `name` is None."""
        if name is None and len(self.data.outputs) > 1:
            raise InputError(f"output: the emulator has {', '.join(self.data.outputs)}. Name one of them.")
        self.data.require(2)
        name = self.data.outputs[0] if name is None else one_of("output", name, self.data.outputs)
        self.data.of(name).require(2)
        return Output(self, name)

    def outputs(self) -> list["Output"]:
        """All of them, or none while the box has too few results to validate."""
        return [self.output(name) for name in self.data.outputs if self.data.of(name).top.inside.sum() > 1]

    @cached_property
    def findings(self) -> list[Finding]:
        return self.emulator.check() if self.emulator else []

    @cached_property
    def answer(self) -> Answer | None:
        """That to the aim, once there are the runs for one."""
        if not (self.emulator and aims.has_the_runs(self.settings.aim, self.data)):
            return None
        return answer_of(self.emulator)

    @property
    def likeliest(self) -> dict[str, Any] | None:
        """By name, the inputs at the heart of that answer: the design point, or the best match."""
        if not isinstance(found := self.answer, Calibration):
            return found.design_point if found else None
        points, likelihood = found.plausible.points(found.samples), found.plausible.likelihood
        best = points[[likelihood.log(points, len(found.free)).argmax()]]
        return self.space.by_name(likelihood.experiments[0].points(best)[0])

    def log_criterion(self, points: np.ndarray, level: int) -> np.ndarray:
        if self.campaign:
            return self.campaign.driver.criterion(points, level)
        planner = Planner(Ledger(self.settings, None))
        return planner.criterion_at(self.data, [output.fitted for output in self.outputs()], points, level)


class Output:
    """What is known of one output. Its runs, values and errors are those of the top level, in the box.

    The `values` of an array are `n x p`, at the places that are not masked.
    """

    def __init__(self, evidence: Evidence, name: str) -> None:
        assert evidence.emulator is not None
        self.emulator, self.settings, self.space = evidence.emulator, evidence.settings, evidence.space
        self.name, self.fitted, self.unit = name, self.emulator[name], self.settings.units.get(name, "")
        top = self.fitted.runs
        self._shown = top.inside | (top.inside.sum() < 2)
        self.runs, self.shape = top[self._shown], top.shape(name)
        self.layout, self.units = self.fitted.layout, self.emulator.units
        self.values = self.runs.table(name) if self.shape else self.runs.values(name)
        self.noise, self.range = self.fitted.noise(), range_of(self.values)
        # Along an input, an array is drawn at the place that varies most.
        self._place = int(self.values.reshape(len(self.runs), -1).var(axis=0).argmax())
        self.drawn = self.values.reshape(len(self.runs), -1)[:, self._place]
        self.label = self.layout.name_of(name, self._place, self.units)

    def band(self, points: np.ndarray, noise: bool = False) -> np.ndarray:
        """The low end, the mean and the high end of what is `drawn`."""
        places = [self._place]
        low, high = self.fitted.interval(points, noise=noise, places=places)
        return np.array([low, self.fitted.mean(points, places), high])[..., 0]

    @property
    def usual_values(self) -> np.ndarray:
        """`n x p`, against whose range the error is set."""
        return (
            self.fitted.usual.values if self.space.distributions else self.values.reshape(len(self.runs), -1)
        )

    @cached_property
    def mean_error(self) -> float:
        """The typical error of a stochastic simulator's mean, which leaves the noise out."""
        return self.fitted.error(probes_of(self.emulator).points)

    @cached_property
    def findings(self) -> list[Finding]:
        return self.emulator.check(self.name)

    @cached_property
    def held_out(self) -> HeldOut:
        return HeldOut(*(each[self._shown] for each in self.fitted.held_out()))

    @cached_property
    def validation(self) -> Validation:
        return self.fitted.validation()

    @cached_property
    def rmse(self) -> float:
        return self.fitted.rmse()

    @cached_property
    def errors(self) -> np.ndarray:
        """For an array, at the sampled places."""
        return self.held_out.values - self.held_out.mean

    @property
    def spans_decades(self) -> bool:
        """Whether it is positive, and a linear axis would crowd most of its values at the bottom."""
        low, middle, high = np.quantile(self.values, [0, 0.5, 1])
        return bool(0 < 100 * low < high and middle < high / 5)

    @cached_property
    def indices(self) -> "pd.DataFrame":
        with quietly():
            return self.emulator.sensitivity(self.name)

    @cached_property
    def intervals(self) -> "pd.DataFrame":
        """The indices with their intervals, which need the folds."""
        with quietly():
            self.indices = self.emulator.sensitivity(self.name, intervals=True)
        return self.indices

    @cached_property
    def indices_by_place(self) -> "pd.DataFrame":
        with quietly():
            return self.emulator.sensitivity(self.name, by_place=True)

    @cached_property
    def curve(self) -> Curve:
        return error_curve(self.emulator, self.name, self.settings)


def suspects(findings: list[Finding]) -> set[int]:
    """The ids of the runs that the others contradict."""
    return {run for finding in findings if finding.kind == "outlier" for run in finding.runs}


def as_campaign(emulator: Emulator) -> tuple[Settings, list[Run]]:
    """The settings and the runs of a campaign that would go on from it."""
    data, space, modelling = emulator.data, emulator.data.space, emulator.modelling
    settings = Settings(
        space,
        criterion="integrated" if modelling.noisy else "vigf",
        kernel="auto",
        transform=None,
        initial=None,
        levels=data.levels,
        costs=None,
        seed=None,
        units=emulator.units,
        aim=emulator.aim,
    )
    settings.modelling, settings.constrained = modelling, emulator.constrained
    settings.given_feasible = emulator.feasible
    rows = zip(data.ids.tolist(), data.X, data.level.tolist(), strict=True)
    return settings, [Run(run_id, x, space.by_name(x), level, "done") for run_id, x, level in rows]
