"""Writes a campaign of format 3 and its emulator, with distributions and an aim. Run it as `write` is run."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import stats

import vigf_torch as vt

INPUTS = {"blades": (2, 12, "int"), "pressure": stats.lognorm(0.5, scale=4)}
DISTRIBUTIONS = {"blades": {3: 0.2, 5: 0.5, 9: 0.3}}
AIM = (vt.Threshold("lift", below=0),)
AT = {"blades": [3, 5, 9], "pressure": [1.0, 4.0, 9.0]}
KEYS = ["id", "level", "status", "inputs", "outputs", "error"]


def rotor(blades, pressure):
    return {"lift": pressure**3 * blades - 2, "drag": blades + pressure**0.5}


def main(folder):
    options = {"distributions": DISTRIBUTIONS, "aim": vt.Threshold("drag", above=13), "seed": 0}
    campaign = vt.emulate(rotor, INPUTS, budget=6, path=folder / "3.db", **options)
    campaign.revise(aim=AIM)
    for _ in range(8):
        (run,) = campaign.ask()
        campaign.tell(run, rotor(**run.inputs))
    failed, cancelled, _ = campaign.ask(3)
    campaign.tell(failed, None, error="Not converged")
    campaign.cancel(cancelled)
    runs = [{key: getattr(run, key) for key in KEYS} for run in campaign.runs]
    (folder / "3.json").write_text(json.dumps(runs))
    (folder / "3.history.json").write_text(f"[{', '.join(change.text() for change in campaign.history())}]")

    emulator = campaign.emulator
    emulator.save(folder / "aimed.vigf")
    (folder / "aimed.pickle").write_bytes(pickle.dumps(emulator))
    (folder / "expected.json").write_text(json.dumps(np.array(emulator.predict(AT)).tolist()))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
