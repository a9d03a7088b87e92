"""Writes a campaign of format 4 and its emulator, with a stop and failed runs. Run it as `write` is run."""

import json
import sys
from pathlib import Path

import vigf_torch as vt
from tests.stored.write_aims import KEYS

INPUTS = {"blades": (2, 12, "int"), "pressure": (1, 9)}
AIM = vt.Threshold("lift", above=60)


def rotor(blades, pressure):
    return None if pressure > 8 else {"lift": pressure * blades, "drag": blades + pressure**0.5}


def main(folder):
    campaign = vt.emulate(rotor, INPUTS, budget=60, target_nrmse=0.02, seed=0, path=folder / "4.db")
    campaign.cancel(campaign.ask(2)[0])
    runs = [{key: getattr(run, key) for key in KEYS} for run in campaign.runs]
    (folder / "4.json").write_text(json.dumps(runs))
    (folder / "4.history.json").write_text(f"[{', '.join(change.text() for change in campaign.history())}]")
    campaign.emulator.save(folder / "crashing.vigf")
    (folder / "expected.json").write_text(json.dumps(vt.reliability(campaign, AIM).probability))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
