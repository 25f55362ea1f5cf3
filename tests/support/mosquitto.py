"""A real Mosquitto on loopback, configured from the access table."""

import itertools
import os
import random
import shutil
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pytest

from commonwatt.broker import mosquitto

PROGRAM = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")

needs_mosquitto = pytest.mark.skipif(not PROGRAM, reason="mosquitto is not installed")


_FIRST = 12_000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 20)
_PORTS = itertools.cycle(random.SystemRandom().sample(range(_FIRST, _FIRST + 1000), 1000))


def free_port():
    """Below the ports that the system hands out, and apart for each test process, so that it stays free."""
    for port in itertools.islice(_PORTS, 1000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise RuntimeError("no port is free")


class Mosquitto:
    """Edit the files in `folder` before `start` to change the broker. With `accounts=None` they exist already."""

    def __init__(self, accounts, folder, port=None):
        self.folder, self.port, self.process = Path(folder), port or free_port(), None
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config, self.log = self.folder / mosquitto.CONFIG, self.folder / "mosquitto.log"
        if accounts is not None:
            mosquitto.write(self.folder, mosquitto.files(list(accounts), self.port))
        text = self.config.read_text().replace(f"listener {self.port}\n", f"listener {self.port} 127.0.0.1\n")
        text = text.replace("user root\n", "")
        # Started as root, Mosquitto would become another user before it reads its private files.
        self.config.write_text(text + ("user root\n" if os.geteuid() == 0 else ""))

    @classmethod
    def open_to_all(cls, folder, *lines, scheme="mqtt"):
        """Someone else's broker, which knows no account of ours. `lines` join its configuration."""
        Path(folder).mkdir(exist_ok=True)
        port, listener = free_port(), []
        if scheme.startswith("ws"):  # Mosquitto 2.0 does not start with WebSockets alone.
            listener = [f"listener {free_port()} 127.0.0.1"]
            lines = ("protocol websockets", "socket_domain ipv4", *lines)
        lines = [
            "allow_anonymous true",
            "set_tcp_nodelay true",
            *listener,
            f"listener {port} 127.0.0.1",
            *lines,
        ]
        Path(folder, mosquitto.CONFIG).write_text("".join(f"{line}\n" for line in lines))
        broker = cls(None, folder, port)
        broker.url = f"{scheme}://127.0.0.1:{port}"
        return broker

    def start(self):
        """Returns once the broker listens. It remembers nothing of an earlier start."""
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [PROGRAM, "-c", mosquitto.CONFIG], cwd=self.folder, stdout=log, stderr=log
            )
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                socket.create_connection(("127.0.0.1", self.port), timeout=5).close()
                return self
            except OSError:
                time.sleep(0.01)
        self.kill()
        raise RuntimeError(f"mosquitto did not start:\n{self.log.read_text()}")

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
