"""What tests of several areas share."""

import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from commonwatt.cli import app

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "commonwatt"]

needs_shared = pytest.mark.skipif(not (SHARED / "data").is_dir(), reason="../shared/data is absent")


def cli(*arguments, cwd=None, timeout=240, **options):
    """Run the command line in a process of its own, as a user does."""
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=timeout, **options)


def invoke(*arguments):
    """A command in this process, which is quicker. Its errors are raised."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def files_of(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def community(ks=(90, 105, 120, 135, 150), slots=1, generation=10, demand=50, **market):
    """A scenario for `commonwatt.load`: the paper's homes and tariff, under the default market."""
    return {
        "name": "test",
        "time": {"slots": slots},
        "market": market,
        "grid": {"retail": 60, "feed_in": 8.45},
        "sfc": {"demand": demand},
        "ru": [{"name": f"ru{n}", "generation": generation, "k": k} for n, k in enumerate(ks, 1)],
    }
