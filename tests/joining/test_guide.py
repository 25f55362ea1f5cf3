"""docs/joining.md leads from nothing to a statement."""

import json
import re
import shlex
from contextlib import ExitStack

import pytest
from typer.testing import CliRunner

from commonwatt.cli import app
from tests.support import COMMAND, ROOT
from tests.support.deployment import running
from tests.support.mosquitto import Mosquitto, free_port, needs_mosquitto


@needs_mosquitto
def test_the_guide_works_from_top_to_bottom(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    port, said = free_port(), {}
    page = (ROOT / "docs" / "joining.md").read_text(encoding="utf-8").replace("8883", str(port))
    for name, text in re.findall(r'```toml title="(.+?)"\n(.*?)```', page, re.DOTALL):
        (tmp_path / name).write_text(text.replace("[market]\n", "[market]\ntimeout = 30\n"))
    with ExitStack() as stack:
        agents = []
        for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
            words = shlex.split(line.removesuffix(" &"))[1:]
            if "mosquitto -c" in line:
                stack.enter_context(Mosquitto(None, tmp_path / words[0], port))
            elif words[0] == "agent" and "--check" not in words:
                agents.append(stack.enter_context(running(*COMMAND, *words)))
            else:
                while agents:
                    output = agents[-1].communicate(timeout=240)[0]
                    assert agents.pop().returncode == 0, output
                done = CliRunner().invoke(app, words, catch_exceptions=False)
                assert done.exit_code == 0, done.output
                said[" ".join(words[:2])] = done.stdout
    fingerprint = re.search(r"Roster fingerprint: \S+", said["admit market"])[0]
    assert fingerprint in said["agent flat-1"] and fingerprint in said["statement flat-1"]
    assert "A price wins only if at least 3" in said["join market/invitation.json"]
    sfc = json.loads(said["statement sfc"])
    assert sfc["baseline_cost"] == pytest.approx(4 * 8 * 30) and sfc["cost"] < 0.6 * sfc["baseline_cost"]
    assert f"for €{sfc['paid_to_rus'] / 300:.2f}" in said["statement flat-1"]
    assert (tmp_path / "payments.csv").read_text().count(",pay,") == 3
