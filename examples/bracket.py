"""A real simulator at two fidelities: the deflection of a tapered, notched bracket, by finite elements.

The bracket is an aluminium plate in plane stress, clamped at its root and pulled down at its tip. Its top is
level but for a rounded notch, and its underside slopes up. Lengths are in millimetres and forces in newtons.
The simulators need scikit-fem alone. `python -m examples.bracket` emulates them.
"""

import time
import timeit
from functools import partial

import numpy as np
import skfem
from scipy import stats
from scipy.sparse import coo_matrix, csr_matrix

INPUTS = {"taper": (0.3, 1), "notch_depth": (0, 0.6), "notch_position": (0.2, 0.8), "notch_width": (3, 12)}

# How brackets come from the workshop: the taper scatters, and a notch is mostly shallow and may be anywhere.
AS_BUILT = {"taper": stats.norm(0.65, 0.06), "notch_depth": stats.beta(2, 6, scale=0.6)}

# The deflection beyond which a bracket is refused.
LIMIT = 1.1

LENGTH, ROOT_DEPTH, THICKNESS = 100.0, 25.0, 5.0
YOUNG, POISSON, LOAD = 70e3, 0.33, 500.0

# Elements along and across. The first must be even, to put a line of nodes under the notch.
COARSE_MESH, FINE_MESH = (6, 1), (96, 10)

# From the strains (εxx, εyy, γxy) to the stresses.
HOOKE = YOUNG / (1 - POISSON**2) * np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]])


def stiffness(basis: skfem.CellBasis) -> csr_matrix:
    """K = t ∫ BᵀDB. A `BilinearForm` loops over pairs of shape functions, which would dwarf a coarse run."""
    grad = np.array([shape.grad for (shape,) in basis.basis])
    B = np.array([grad[:, 0, 0], grad[:, 1, 1], grad[:, 0, 1] + grad[:, 1, 0]])
    blocks = np.einsum("aieq,ajeq->ije", B * basis.dx, np.tensordot(HOOKE, B, 1), optimize=True)
    rows, columns = np.broadcast_arrays(basis.element_dofs[:, None], basis.element_dofs)
    return coo_matrix((THICKNESS * blocks.ravel(), (rows.ravel(), columns.ravel()))).tocsr()


def deflection(
    taper: float,
    notch_depth: float,
    notch_position: float,
    notch_width: float,
    *,
    elements: tuple[int, int],
    length: float = LENGTH,
) -> float:
    """The mean deflection of the tip, on a mesh of biquadratic quadrilaterals.

    Args:
        taper: The depth at the tip over that at the root.
        notch_depth: The share of the local depth that the notch removes.
        notch_position: The notch's distance from the root, as a share of the length.
        notch_width: The distance over which the notch, a Gaussian, falls to 1/e of its depth.
        elements: The number of elements along and across.
        length: From root to tip.
    """
    # Every bracket is a smooth image of one grid. Meshing each afresh would put jumps into the output.
    grid = skfem.MeshQuad.init_tensor(np.linspace(-1, 1, elements[0] + 1), np.linspace(0, 1, elements[1] + 1))
    along, across = grid.p
    centre = notch_position * length
    reach = np.where(along < 0, centre, length - centre)
    offset = np.sinh(along * np.arcsinh(reach / notch_width))
    x = centre + notch_width * offset
    depth = ROOT_DEPTH * (1 + (taper - 1) * x / length)
    y = depth * (across * (1 - notch_depth * np.exp(-(offset**2))) - 1)
    mesh = skfem.MeshQuad(np.array([x, y]), grid.t)

    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()), intorder=4)
    root, tip = (basis.get_dofs(np.flatnonzero((along[mesh.facets] == end).all(axis=0))) for end in (-1, 1))
    # Simpson's rule spreads the load evenly over quadratic edges, and also averages the deflection.
    weights = basis.zeros()
    weights[tip.nodal["u^2"]] = np.where(np.isin(across[tip.nodal_ix], (0, 1)), 1, 2)
    weights[tip.facet["u^2"]] = 4
    weights /= weights.sum()
    return float(weights @ skfem.solve(*skfem.condense(stiffness(basis), LOAD * weights, D=root)))


def coarse(taper: float, notch_depth: float, notch_position: float, notch_width: float) -> float:
    """`deflection` on the coarse mesh, which is too stiff."""
    return deflection(taper, notch_depth, notch_position, notch_width, elements=COARSE_MESH)


def fine(taper: float, notch_depth: float, notch_position: float, notch_width: float) -> float:
    """`deflection` on the fine mesh."""
    return deflection(taper, notch_depth, notch_position, notch_width, elements=FINE_MESH)


def measure_costs(repeats: int = 7) -> list[float]:
    """The median seconds of processor time for a coarse run and for a fine one."""
    middle = {name: (low + high) / 2 for name, (low, high) in INPUTS.items()}
    timers = [timeit.Timer(partial(level, **middle), timer=time.process_time) for level in (coarse, fine)]
    return [float(np.median(timer.repeat(repeats, number=1))) for timer in timers]


if __name__ == "__main__":
    from examples.bracket_campaign import main

    main()
