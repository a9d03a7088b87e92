"""Writes a campaign and its emulator, with gradients, bounds, coordinates and a measurement as the aim.

Run it as `write` is run.
"""

import json
import sys
from pathlib import Path

import numpy as np

import vigf_torch as vt

INPUTS = {"rate": (0.5, 3), "dose": (1, 10, "log")}
TIMES = [0.0, 0.5, 1.0]
AIM = vt.Measurement({"left": [4.0, 2.0, 1.0]}, error={"left": 0.1})
AT = {"rate": [0.7, 1.4, 2.8], "dose": [9.0, 4.0, 1.5]}


def decay(rate, dose):
    return {
        "area": dose / rate,
        "darea": [-dose / rate**2, 1 / rate],
        "left": dose * np.exp(-rate * np.array(TIMES)),
    }


def main(folder):
    campaign = vt.emulate(
        decay,
        INPUTS,
        aim=AIM,
        gradients={"area": "darea"},
        output_bounds={"left": (0, None)},
        coordinates={"left": {"time": TIMES}},
        budget=10,
        seed=0,
        path=folder / "gradients.db",
    )
    expected = np.array(campaign.emulator.predict(AT, "area")).tolist()
    campaign.emulator.save(folder / "gradients.vigf")
    (folder / "gradients.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
