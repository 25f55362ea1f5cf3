"""Run a command until standard input closes, then kill it and remove its scratch folder.

Only the parent holds the other end of the pipe, so the command cannot outlive it, however the parent ends.
Usage: python watchdog.py SCRATCH COMMAND...
"""

import os
import shutil
import signal
import subprocess
import sys
import threading
from importlib.util import find_spec


def _die_with_watchdog() -> None:
    """On Linux the command ends even if the watchdog itself is killed."""
    import ctypes

    set_parent_death_signal = 1
    ctypes.CDLL(None).prctl(set_parent_death_signal, int(signal.SIGKILL))


def main(scratch: str, command: list[str]) -> int:
    before = _die_with_watchdog if sys.platform == "linux" and find_spec("_ctypes") else None
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, preexec_fn=before)
    signal.signal(signal.SIGTERM, lambda *_: child.kill())

    def watch() -> None:
        while os.read(0, 1):
            pass
        child.kill()  # Nothing of the broker's is worth keeping, and a graceful stop is slow with many clients.

    threading.Thread(target=watch, daemon=True).start()
    status = child.wait()
    shutil.rmtree(scratch, ignore_errors=True)
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], sys.argv[2:]))
