"""Run Mosquitto in the current folder, and again whenever a new enrolment replaces the files there.

A second `docker compose up` enrols anew but leaves a running container alone, with its old passwords.
"""

import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


def _community() -> str:
    try:
        return Path("community").read_text(encoding="ascii")
    except OSError:
        return ""


def main() -> int:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(0))
    while True:
        serving = _community()
        with subprocess.Popen(["mosquitto", "-c", "mosquitto.conf"]) as broker:
            try:
                while _community() in (serving, ""):
                    with suppress(subprocess.TimeoutExpired):
                        return 1 if broker.wait(timeout=0.1) else 0
            finally:
                broker.terminate()


if __name__ == "__main__":
    sys.exit(main())
