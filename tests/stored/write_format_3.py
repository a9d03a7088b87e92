"""Writes saved emulators of format 3, from the runs of `279afd8`. Run it as `write` is run."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import vigf_torch as vt
from tests.stored.write_mixtures import answers

NAMES = ["scales", "noise", "levels"]


def main(folder):
    expected = {}
    for name in NAMES:
        with tempfile.TemporaryDirectory() as scratch:
            path = shutil.copy(Path(__file__).with_name("279afd8") / f"{name}.db", scratch)
            emulator = vt.Campaign.load(path).emulator
        emulator.save(folder / f"{name}.vigf")
        found = {output: answers(emulator, output).tolist() for output in emulator.outputs}
        expected[name] = {
            "answers": found,
            "validation": emulator.validate(),
            "transforms": emulator.transforms,
        }
    (folder / "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
