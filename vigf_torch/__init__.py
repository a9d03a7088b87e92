"""Accurate emulators of costly simulators, from as few runs as possible.

Names are imported on first use, so that code which only runs a simulator never loads torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vigf_torch import legacy

if TYPE_CHECKING:
    from vigf_torch import plots as plots
    from vigf_torch import problems as problems
    from vigf_torch.acquisition.baselines import ESLOO as ESLOO
    from vigf_torch.acquisition.baselines import MICE as MICE
    from vigf_torch.acquisition.criteria import EIGF as EIGF
    from vigf_torch.acquisition.criteria import MSE as MSE
    from vigf_torch.acquisition.criteria import PVIGF as PVIGF
    from vigf_torch.acquisition.criteria import VIGF as VIGF
    from vigf_torch.acquisition.integrated import Integrated as Integrated
    from vigf_torch.acquisition.integrated import Integrated_HK as Integrated_HK
    from vigf_torch.acquisition.levels import EIGF_HK as EIGF_HK
    from vigf_torch.acquisition.levels import MSE_HK as MSE_HK
    from vigf_torch.acquisition.levels import VIGF_HK as VIGF_HK
    from vigf_torch.acquisition.search import propose as propose
    from vigf_torch.aims import Threshold as Threshold
    from vigf_torch.campaign.campaign import Campaign as Campaign
    from vigf_torch.campaign.runs import Run as Run
    from vigf_torch.designs import discrepancy as discrepancy
    from vigf_torch.emulator.emulator import Emulator as Emulator
    from vigf_torch.emulator.fitting import fit as fit
    from vigf_torch.errors import CampaignError as CampaignError
    from vigf_torch.errors import InputError as InputError
    from vigf_torch.errors import VigfWarning as VigfWarning
    from vigf_torch.kinds import Choice as Choice
    from vigf_torch.measurements import Measurement as Measurement
    from vigf_torch.models.hierarchical import HierarchicalKriging as HierarchicalKriging
    from vigf_torch.models.kriging import Kriging as Kriging
    from vigf_torch.running.emulate import emulate as emulate
    from vigf_torch.uses.calibration import calibrate as calibrate
    from vigf_torch.uses.propagation import propagate as propagate
    from vigf_torch.uses.reliability import reliability as reliability

__version__ = "0.7.0"

legacy.register()

_EXPORTS = {
    "acquisition.baselines": ["ESLOO", "MICE"],
    "acquisition.criteria": ["EIGF", "MSE", "PVIGF", "VIGF"],
    "acquisition.integrated": ["Integrated", "Integrated_HK"],
    "acquisition.levels": ["EIGF_HK", "MSE_HK", "VIGF_HK"],
    "acquisition.search": ["propose"],
    "aims": ["Threshold"],
    "campaign.campaign": ["Campaign"],
    "campaign.runs": ["Run"],
    "designs": ["discrepancy"],
    "uses.calibration": ["calibrate"],
    "emulator.emulator": ["Emulator"],
    "emulator.fitting": ["fit"],
    "uses.propagation": ["propagate"],
    "uses.reliability": ["reliability"],
    "errors": ["CampaignError", "InputError", "VigfWarning"],
    "kinds": ["Choice"],
    "measurements": ["Measurement"],
    "models.hierarchical": ["HierarchicalKriging"],
    "models.kriging": ["Kriging"],
    "running.emulate": ["emulate"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
_MODULES = ["plots", "problems"]
__all__ = [*_HOMES, *_MODULES]  # noqa: PLE0604


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
