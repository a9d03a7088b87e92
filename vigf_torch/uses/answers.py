"""An emulator's answer to its own aim, of whichever kind."""

from vigf_torch import aims
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.uses.calibration import SAMPLES, Calibration, calibration_of
from vigf_torch.uses.reliability import Reliability, reliability_of

# A calibration that is only summed up, or judged before a test, needs no more samples than this.
FEWER_SAMPLES = 1200

Answer = Reliability | Calibration


def answer_of(emulator: EmulatorCore, *, is_final: bool = False) -> Answer:
    """If it `is_final`, it is the very one that `calibrate` gives by default."""
    if measurements := aims.measurements_in(emulator.aim):
        return calibration_of(emulator, measurements, size=SAMPLES if is_final else FEWER_SAMPLES)
    return reliability_of(emulator)
