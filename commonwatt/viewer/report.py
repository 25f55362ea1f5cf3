"""The run folder's report.html."""

import html
import json
from typing import Any

from commonwatt.simulation.run_folder import RunFolder, atomic


def write_report(run: RunFolder, summary: dict[str, Any]) -> None:
    """Called once slots.csv, rus.csv and any trace are complete, and before summary.json exists."""
    with atomic(run.path / "report.html") as file:
        file.write(
            f"<!doctype html><meta charset=utf-8><pre>{html.escape(json.dumps(summary, indent=1))}</pre>"
        )
