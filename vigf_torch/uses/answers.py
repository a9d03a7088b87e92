"""An emulator's answer to its own aim, of whichever kind."""

from vigf_torch import aims
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.uses.calibration import SAMPLES, Calibration, calibration_of
from vigf_torch.uses.failure import FAIR, THOROUGH
from vigf_torch.uses.reliability import Reliability, reliability_of

# A calibration needs fewer samples if it is only summed up, or judged before fresh runs test it.
SUMMARY_SAMPLES, FEWEST_SAMPLES = 1200, 800

Answer = Reliability | Calibration


def answer_of(emulator: EmulatorCore) -> Answer:
    if measurements := aims.measurements_in(emulator.aim):
        return calibration_of(emulator, measurements, size=SUMMARY_SAMPLES)
    return reliability_of(emulator)


def answer_to_judge(emulator: EmulatorCore, *, is_final: bool) -> Answer:
    """If it `is_final`, it is the very one that a user gets by default. Any other is quicker."""
    if measurements := aims.measurements_in(emulator.aim):
        return calibration_of(emulator, measurements, size=SAMPLES if is_final else FEWEST_SAMPLES)
    return reliability_of(emulator, effort=THOROUGH if is_final else FAIR)
