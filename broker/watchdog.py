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


def main(scratch: str, command: list[str]) -> int:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL)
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
