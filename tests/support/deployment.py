"""Enrolled folders, and the processes that run from them."""

import json
import secrets
import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress

import commonwatt
from commonwatt.compose.enrolment import enrol_apart
from commonwatt.hosting.brokers import brokers_at
from tests.support.mosquitto import Mosquitto, free_port


def free_ports(count):
    """In a row, and free 1000 higher too. They lie below those that the system hands out meanwhile."""
    while True:
        ports = range(first := 10_000 + secrets.randbelow(9_000), first + count)
        with suppress(OSError), ExitStack() as stack:
            for port in (*ports, *(port + 1000 for port in ports)):
                stack.enter_context(socket.create_server(("127.0.0.1", port)))
            return ports


def enrolled(scenario, folder):
    """A run folder as `commonwatt enrol` makes it, and its Mosquitto with TLS, not yet started."""
    port = free_port()
    run = enrol_apart(commonwatt.load(scenario), folder, brokers_at(["127.0.0.1"], port))
    return run, Mosquitto(None, run.path / "broker", port)


@contextmanager
def running(*command, **options):
    """A process whose output is read through `stdout`, and that does not outlive the test."""
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def summary_of(folder):
    return json.loads((folder / "summary.json").read_bytes())
