"""The public names. Their examples are tested, and the site's reference is made of them."""

import vigf_torch as vt
from vigf_torch.analysis.report import write_report
from vigf_torch.gest import VIGFGenerator
from vigf_torch.running.cluster import kept_at, slurm_cluster
from vigf_torch.sklearn import EmulatorRegressor

KRIGING = ["fit", "refine", "posterior", "loo", "condition_on_observations", "fantasize"]
FIRST = [
    "fit",
    "Emulator",
    "emulate",
    "Campaign",
    "Run",
    "Choice",
    "propagate",
    "calibrate",
    "Kriging",
    "VIGF",
]


def public_objects():
    others = (write_report, VIGFGenerator, EmulatorRegressor, kept_at, slurm_cluster)
    return (
        {name: getattr(vt, name) for name in (*FIRST, *vt.__all__)}
        | {f"plots.{name}": getattr(vt.plots, name) for name in vt.plots.__all__}
        | {each.__name__: each for each in others}
    )


def public_members():
    found = {f"Kriging.{name}": getattr(vt.Kriging, name) for name in KRIGING}
    for owner in (vt.Campaign, vt.Emulator):
        names = (name for name in vars(owner) if not name.startswith("_"))
        found |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in names}
    return found
