"""`python -m benchmarks`, which lists the benchmarks and runs them."""

import re
import subprocess
import sys

import pytest

from benchmarks.__main__ import BENCHMARKS, main
from tests.helpers import slow
from tests.pages import ROOT

SOURCES = {path: path.read_text(encoding="utf-8") for path in (ROOT / "benchmarks").rglob("*.py")}


def test_the_listing_names_every_benchmark_without_loading_torch():
    command = [sys.executable, "-X", "importtime", "-m", "benchmarks"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    listed = re.findall(r"^  (\w+)  +\w", done.stdout, flags=re.MULTILINE)
    parsing = {path for path, source in SOURCES.items() if re.search(r"ArgumentParser\(|run_parts\(", source)}
    with_a_parser = {path for path in parsing if path.name != "pool.py"}  # That one parses for others.
    paths = {ROOT / "benchmarks" / f"{BENCHMARKS[name].module.replace('.', '/')}.py" for name in listed}
    assert paths == with_a_parser
    assert not re.search(r"\| +torch$", done.stderr, flags=re.MULTILINE)


def test_the_manual_runs_only_benchmarks_that_exist():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    manual = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    assert set(re.findall(r"python -m benchmarks[ .]([a-z]+)", manual)) == set(BENCHMARKS)


def test_no_benchmark_imports_from_the_tests():
    importing = [path for path, source in SOURCES.items() if re.search(r"(from|import) tests\b", source)]
    assert not importing


def test_a_mistyped_name_is_refused(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks", "acuracy"])
    assert main() == 2
    assert "Did you mean accuracy?" in capsys.readouterr().err


@pytest.mark.parametrize("name", [name if name == "parallel" else slow(name) for name in BENCHMARKS])
def test_a_benchmark_gives_its_help(name):
    command = [sys.executable, "-m", "benchmarks", name, "--help"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(f"usage: python -m benchmarks {name} [-h]")
