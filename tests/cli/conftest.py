import csv
import io
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from vigf_torch.cli.main import main


class Shell:
    """Runs `vigf` in this process, on the study in a folder that is not the current one."""

    def __init__(self, folder):
        self.folder, self.study = folder, folder / "study.toml"

    def write(self, name, content):
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def __call__(self, command, *arguments, code=0, stdin=None):
        words = [command, *map(str, [self.study, *arguments])]
        result = CliRunner().invoke(main, words, input=stdin, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    def refusal(self, *arguments, **options):
        """The one line with which bad input is turned away."""
        result = self(*arguments, code=2, **options)
        assert result.stdout == ""
        (line,) = [line for line in result.stderr.splitlines() if not line.startswith("Warning")]
        return line

    def rows(self, *arguments, **options):
        return list(csv.DictReader(io.StringIO(self(*arguments, **options).stdout)))

    def tell(self, content, *options):
        return self("tell", self.write("results.csv", content), *options).stderr


@pytest.fixture
def vigf(tmp_path, monkeypatch):
    folder = tmp_path / "my étude (2)"
    folder.mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    return Shell(folder)
