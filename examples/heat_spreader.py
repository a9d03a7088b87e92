"""A real simulator with an adjoint: how hot a chip gets on a copper plate, by finite elements.

The plate is a grid of patches, and each has its own thickness in millimetres. Two chips heat it, the air
cools its face, and one edge is clamped to a cold wall. One more solve with the same factors gives the
derivative of the first chip's temperature in every thickness. `python -m examples.heat_spreader` emulates it.
"""

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import vigf_torch as vt

# In metres, watts and kelvins.
LENGTH, WIDTH, CHIP_SIZE = 0.24, 0.16, 0.012
CONDUCTIVITY, FILM = 390.0, 60.0
# Each chip's place and power.
CHIPS = [(0.15, 0.10, 40.0), (0.07, 0.04, 25.0)]
THICKNESSES = (0.5, 3.0)
ELEMENTS_PER_PATCH = 6
GRADIENTS = {"rise": "drise"}


@skfem.BilinearForm
def conduction(u, v, _):
    """Through one millimetre of copper."""
    return 1e-3 * CONDUCTIVITY * dot(grad(u), grad(v))


@skfem.BilinearForm
def cooling(u, v, _):
    return FILM * u * v


@skfem.LinearForm
def footprint(v, w):
    return np.exp(-((w.x[0] - w.along) ** 2 + (w.x[1] - w.across) ** 2) / (2 * CHIP_SIZE**2)) * v


class HeatSpreader:
    """Call it with the thicknesses by name. It gives the chip's `rise` above the air, and its gradient."""

    def __init__(self, columns: int = 6, rows: int = 4) -> None:
        self.inputs = {f"t{column}_{row}": THICKNESSES for column in range(columns) for row in range(rows)}
        mesh = skfem.MeshQuad.init_tensor(
            np.linspace(0, LENGTH, columns * ELEMENTS_PER_PATCH + 1),
            np.linspace(0, WIDTH, rows * ELEMENTS_PER_PATCH + 1),
        )
        basis = skfem.Basis(mesh, skfem.ElementQuad1())
        free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
        along, across = mesh.p[:, mesh.t].mean(axis=1)
        patches = (along / LENGTH * columns).astype(int) * rows + (across / WIDTH * rows).astype(int)
        on_patches = [basis.with_elements(np.flatnonzero(patches == each)) for each in range(columns * rows)]
        self._patches = [conduction.assemble(each)[free][:, free] for each in on_patches]
        self._cooling = cooling.assemble(basis)[free][:, free]

        footprints = [footprint.assemble(basis, along=x, across=y)[free] for x, y, _ in CHIPS]
        shares = np.array([each / each.sum() for each in footprints])
        self._heat = np.array([power for *_, power in CHIPS]) @ shares
        self._sensor = shares[0]

    def __call__(self, **thicknesses: float) -> dict[str, float | np.ndarray]:
        parts = (thicknesses[name] * patch for name, patch in zip(self.inputs, self._patches, strict=True))
        factors = splu(sum(parts, self._cooling).tocsc())
        temperatures = factors.solve(self._heat)
        adjoint = factors.solve(self._sensor, trans="T")
        gradient = np.array([-adjoint @ (patch @ temperatures) for patch in self._patches])
        return {"rise": float(self._sensor @ temperatures), "drise": gradient}

    def rise(self, **thicknesses: float) -> float:
        """The value alone."""
        return float(self(**thicknesses)["rise"])


def main() -> None:
    plate = HeatSpreader()
    with_adjoint = vt.emulate(plate, plate.inputs, gradients=GRADIENTS, budget=20, seed=0)
    without = vt.emulate(plate.rise, plate.inputs, budget=100, seed=0)

    rng = np.random.default_rng(1)
    fresh = {name: rng.uniform(low, high, 300) for name, (low, high) in plate.inputs.items()}
    truth = np.vectorize(plate.rise)(**fresh)
    print(f"The error on {len(truth)} fresh runs in {len(plate.inputs)} inputs:")
    for label, campaign in [("with their adjoints", with_adjoint), ("without", without)]:
        error = np.sqrt(np.mean((campaign.emulator.mean(fresh) - truth) ** 2))
        print(f"  {error:.2f} K from {len(campaign.runs)} runs {label}")


if __name__ == "__main__":
    main()
