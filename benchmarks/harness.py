"""Running contenders against one broker, and printing what each did."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from operator import itemgetter
from pathlib import Path
from statistics import median, quantiles
from typing import Any

import psutil

VERSION_1, VERSION_2 = "8272e9c", "3a96160"
LONGEST = 1800
"""Seconds after which a contender is stopped."""


def spread(seconds: list[float]) -> str:
    low, _, high = quantiles(seconds, n=4, method="inclusive") if len(seconds) > 1 else seconds * 3
    return f"{1000 * median(seconds):,.1f} ms ({1000 * low:,.1f} to {1000 * high:,.1f})"


def _resident(process: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for each in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                total += each.memory_info().rss
    return total


@cache
def python_of(release: str) -> Path:
    """Installs it from this repository's history, into a folder and an environment of its own."""
    root = Path(__file__).parents[1]
    folder = root / ".venv" / release
    if not (folder / "scripts" / "setup").exists():
        folder.mkdir(parents=True, exist_ok=True)
        archive = subprocess.run(["git", "archive", release], cwd=root, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    subprocess.run([folder / "scripts" / "setup"], check=True)
    return folder / ".venv" / "bin" / "python"


def in_a_process(label: str, script: str, job: dict[str, Any], release: str | None) -> dict[str, Any]:
    """Peak memory is the resident size of the contender's processes, with its broker if it starts one."""
    command = [
        python_of(release) if release else sys.executable,
        Path(__file__).with_name(script),
        json.dumps(job),
    ]
    peak, deadline = 0, time.monotonic() + LONGEST
    with tempfile.TemporaryFile() as output, psutil.Popen(command, stdout=output) as process:
        while process.poll() is None:
            peak = max(peak, _resident(process))
            if time.monotonic() > deadline:
                process.kill()
            time.sleep(0.25)
        if process.returncode:
            raise subprocess.SubprocessError(f"{label} failed")
        output.seek(0)
        result: dict[str, Any] = json.load(output)
    return result | {"round": median(result["rounds"]), "megabytes": peak / 1e6}


@dataclass
class Bench:
    broker: str
    rows: list[tuple[str, str]] = field(default_factory=list)
    disagreements: list[str] = field(default_factory=list)

    def measure(self, label: str, contender: str, **job: Any) -> dict[str, Any]:
        job = {"contender": contender, "broker": self.broker} | job
        script = "whole.py" if contender in ("whole", "release") else "contenders.py"
        result = in_a_process(label, script, job, VERSION_1 if contender == "release" else None)
        size = "" if result["bytes"] is None else f", {result['bytes']:,} bytes"
        print(
            f"{label:<44} {len(result['rounds']):>5} rounds of {spread(result['rounds'])}, "
            f"{result['messages']:,} messages{size}, {result['megabytes']:,.0f} MB"
            + (f", {result['seconds']:.1f} s in all" if "seconds" in result else ""),
            flush=True,
        )
        self.agree(f"{label}: no RU is left out", not result.get("degraded_slots"))
        return result

    def calls(self, jobs: dict[str, dict[str, Any]], turns: int = 4) -> list[dict[str, Any]]:
        """Calls of the library, by label. They take turns and keep their best, as a machine has slow spells."""
        results: dict[str, list[dict[str, Any]]] = {label: [] for label in jobs}
        for _ in range(turns):
            for label, job in jobs.items():
                results[label].append(in_a_process(label, "library.py", job, job.get("release")))
        best = []
        for label, its in results.items():
            times = [seconds for result in its for seconds in result["rounds"]]
            best.append(max(its, key=itemgetter("megabytes")) | {"seconds": min(times)})
            print(
                f"{label:<44} {len(times):>5} calls of {spread(times)}, {best[-1]['megabytes']:,.0f} MB",
                flush=True,
            )
        return best

    def agree(self, claim: str, holds: bool) -> None:
        if not holds:
            self.disagreements.append(claim)

    def report(self, measure: str, measured: str) -> None:
        self.rows.append((measure, measured))

    def table(self) -> str:
        return "\n".join(
            ("| Measure | Measured |", "|---|---|", *(f"| {' | '.join(row)} |" for row in self.rows))
        )
