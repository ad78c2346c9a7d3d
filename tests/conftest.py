import dataclasses
import importlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
HANG_SECONDS = 1800
"""No test waits for a time to pass. This only ends a wait for something that will never come."""


@dataclasses.dataclass
class Result:
    code: int
    out: str
    err: str

    def refused(self, *words):
        """Exit 2 with a single line that has all these words."""
        assert self.code == 2, self
        assert len(self.err.splitlines()) == 1, self.err
        assert all(word in self.err for word in words), self.err


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(command, *arguments):
        capsys.readouterr()
        code = importlib.import_module(f"sisams_tf.commands.{command}").main([str(word) for word in arguments])
        return Result(code, *capsys.readouterr())

    return run
