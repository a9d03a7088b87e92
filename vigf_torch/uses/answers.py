"""An emulator's answer to its own aim, of whichever kind."""

from vigf_torch import aims
from vigf_torch.outputs.core import EmulatorCore
from vigf_torch.uses.calibration import Calibration, calibration_of
from vigf_torch.uses.reliability import Reliability, reliability_of

# A calibration that is only summed up, or judged, needs no more samples than this.
SAMPLES = 1200

Answer = Reliability | Calibration


def answer_of(emulator: EmulatorCore) -> Answer:
    if measurements := aims.measurements_in(emulator.aim):
        return calibration_of(emulator, measurements, size=SAMPLES)
    return reliability_of(emulator)
