"""How a stochastic simulator's noise varies over the box. docs/method.md gives the method."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from vigf_torch.models import selection
from vigf_torch.models.blend import Blend
from vigf_torch.models.kernels.foreign import read_theta
from vigf_torch.models.noise import Stochastic
from vigf_torch.models.runs import Runs
from vigf_torch.models.spec import PRESETS, Member, Spec
from vigf_torch.models.tensors import totals
from vigf_torch.models.trends import CONSTANT, Basis
from vigf_torch.space import Cube

# With fewer sites than this beyond one for each input, the noise is taken to be the same everywhere.
SPARE_SITES = 6
# The kernel of the log variance, and that of the pilot fit, whose errors show the noise without repeats.
KERNEL, PILOT = "sparse", ("sparse",)
# The turns of pilot and profile, the fits of the profile's kernel in each, and the steps after each fit.
PASSES, FITS, STEPS = 2, 3, 4
# A site whose runs all agree is taken to have this share of the mean variance.
QUIETEST = 1e-6
# No step changes a log variance by more than this.
LONGEST_STEP = 1.5
# Nor does one site count as more than this many times the variance that is expected there.
LOUDEST = 30
# A known variance counts as if so many repeats had shown it.
STATED_FREEDOM = 50.0
BUFFERS = ("sites", "logs", "doubts", "theta")


class NoiseProfile(torch.nn.Module):
    """The kriging of a log variance: its values `logs` at the `sites`, which have the variances `doubts`.

    `theta` has its kernel's parameters, and then the nugget. It is empty until something has been learnt.
    """

    sites: Tensor
    logs: Tensor
    doubts: Tensor
    theta: Tensor

    def __init__(self, like: Tensor, record: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        for name in BUFFERS:
            self.register_buffer(name, like.new_tensor(record[name] if record else []))

    def record(self) -> dict[str, Any]:
        return {name: self.get_buffer(name).tolist() for name in BUFFERS}

    def stochastic(self, known: Tensor | None, cube: Cube, spec: Spec) -> Stochastic:
        if not len(self.theta):
            return Stochastic(known)
        *theta, nugget = self.theta.tolist()
        record = {"kernel": list(PRESETS["auto"].kernels).index(KERNEL), "theta": theta, "nugget": nugget}
        member = _auto(spec).member(record | {"inflation": 1.0}, self.sites.shape[-1], self.sites.device)
        blend = _blend(_runs(self.sites, self.logs, self.doubts, cube), [member])

        def variance(X: Tensor) -> Tensor:
            """Its mean, over the doubt about its logarithm."""
            at = blend.project(cube.from_unit(cube.to_unit(X).clamp(0, 1)))
            return (blend.runs.restore(at.mean) + (blend.runs.scale**2 * at.variance).clamp(0, 2) / 2).exp()

        return Stochastic(known, variance)

    @classmethod
    async def learn(
        cls, X: Tensor, y: Tensor, known: Tensor | None, cube: Cube, basis: Basis, spec: Spec
    ) -> Self:
        """From the `known` variances or else, in turns with a pilot fit, from the repeats and its errors."""
        profile = cls(X)
        for _ in range(PASSES if known is None else 1):
            runs = Runs(X, y, cube, basis, stochastic=profile.stochastic(known, cube, spec))
            if len(runs.unit) < X.shape[-1] + SPARE_SITES or not runs.can_fit:
                break
            variances, freedom = await _shown(runs, basis, spec) if known is None else _stated(runs, known)
            if not variances.max() > 0:
                break
            profile = cls(X, await _smoothed(runs.distinct, variances, freedom, cube, spec))
        return profile

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        for name in BUFFERS:
            if prefix + name in state_dict:
                setattr(self, name, self.theta.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _auto(spec: Spec, *only: str) -> Spec:
    return replace(PRESETS["auto"], categories=spec.categories, only=only)


def _runs(sites: Tensor, logs: Tensor, doubts: Tensor, cube: Cube) -> Runs:
    return Runs(sites, logs, cube, CONSTANT, stochastic=Stochastic(doubts))


def _blend(runs: Runs, members: list[Member], basis: Basis = CONSTANT) -> Blend:
    return Blend.of(runs, runs.cube, basis, [each._replace(inflation=1.0) for each in members], False, None)


def _stated(runs: Runs, known: Tensor) -> tuple[Tensor, Tensor]:
    """Each site's mean variance, and its degrees of freedom."""
    rows = torch.arange(len(known), device=known.device) if runs.rows is None else runs.rows
    counts = totals(torch.ones_like(known), rows, len(runs.unit))
    return totals(known, rows, len(runs.unit)) / counts, STATED_FREEDOM * counts


async def _shown(runs: Runs, basis: Basis, spec: Spec) -> tuple[Tensor, Tensor]:
    """The same from the repeats and from the site's LOO error, which counts as far as it is noise."""
    assert runs.scatter
    pilot = _blend(runs, await selection.fitted(runs, _auto(spec, *PILOT)), basis)
    (error, variance), (shape, freedom, squares) = pilot.held_out(), runs.scatter
    own, share = shape * (freedom + 1), (pilot.noise * shape / variance).clamp(1e-3, 1)
    total = own * (squares + share * pilot.noise * error.square() / variance)
    return runs.scale**2 * total / (freedom + share), freedom + share


async def _smoothed(
    sites: Tensor, variances: Tensor, freedom: Tensor, cube: Cube, spec: Spec
) -> dict[str, Any]:
    """A gamma regression by Fisher scoring, each step of which is a kriging with known noise.

    Unlike a fit to the logarithms, it gives the mean variance whatever the noise's distribution.
    """
    variances = variances + QUIETEST * variances.mean()
    level, dispersion = (variances @ freedom / freedom.sum()).log().expand_as(variances), 1.0
    # It starts from the logarithms, kept finite, and raised by about what they are known to fall short.
    logs = (variances + level.exp() / 10 / freedom).log() + 1 / (freedom + 0.2)
    members: list[Member] = []
    for fit in range(FITS):
        doubts = 2 * dispersion / freedom
        for step in range(STEPS):
            runs = _runs(sites, logs, doubts, cube)
            if not runs.can_fit:
                return {name: [] for name in BUFFERS}
            if not step:
                only = _auto(spec, KERNEL)
                members = await (
                    selection.refine(runs, only, members) if members else selection.fitted(runs, only)
                )
            used, found = logs, runs.restore(_blend(runs, members).mean(sites))
            level = found if not (fit or step) else found.clamp(level - LONGEST_STEP, level + LONGEST_STEP)
            logs = level + (variances / level.exp() - 1).clamp_max(LOUDEST)
        dispersion = max(1.0, float((freedom * (logs - level).square()).mean()) / 2)
    theta = [*read_theta(members[0].kernel).tolist(), members[0].nugget]
    return {"sites": sites.tolist(), "logs": used.tolist(), "doubts": doubts.tolist(), "theta": theta}
