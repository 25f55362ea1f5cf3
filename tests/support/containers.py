"""Compose projects for tests. Each has a name of its own, and removes only what it made."""

import json
import os
import secrets
import shutil
import subprocess
import time
from contextlib import contextmanager

from tests.support.mosquitto import free_port

BASE = os.environ.get("COMMONWATT_BASE", "commonwatt-base")
IMAGE = os.environ.get("COMMONWATT_TEST_IMAGE", "commonwatt-test")


def works(*command):
    return bool(shutil.which(command[0])) and subprocess.run(command, capture_output=True).returncode == 0


def call(*command, check=True, timeout=1200, **options):
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=timeout, **options
    )
    assert done.returncode == 0 or not check, f"{command}\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done


def until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain"
        time.sleep(0.5)
    return found


class Project:
    def __init__(self, folder):
        self.folder, self.name, self.port = folder, f"commonwatt-test-{secrets.token_hex(4)}", free_port()
        self._compose = ["docker", "compose"] if works("docker", "compose", "version") else ["docker-compose"]

    def compose(self, *arguments, check=True, **settings):
        """Each setting is an environment variable, without its COMMONWATT_."""
        settings = {"BASE": BASE, "IMAGE": IMAGE, "PORT": self.port, "PACE": 0, "OFFERS": ""} | settings
        env = os.environ | {f"COMMONWATT_{key}": str(value) for key, value in settings.items()}
        env["COMPOSE_HTTP_TIMEOUT"] = "300"
        return call(*self._compose, "-p", self.name, *arguments, check=check, cwd=self.folder, env=env)

    def id(self, service):
        labels = {"project": self.name, "service": service, "oneoff": "False"}
        filters = (f"--filter=label=com.docker.compose.{key}={value}" for key, value in labels.items())
        return call("docker", "ps", "-aq", *filters).stdout.strip()

    def inspect(self, service):
        return json.loads(call("docker", "inspect", self.id(service)).stdout)[0]

    def exec(self, service, *command):
        return call("docker", "exec", self.id(service), *command, check=False)

    def log(self, service):
        done = call("docker", "logs", self.id(service))
        return done.stdout + done.stderr

    def finished(self, service):
        assert call("docker", "wait", self.id(service), timeout=600).stdout == "0\n", self.log(service)

    def owned(self, kind, *flags):
        """The ids of its containers, volumes or networks."""
        label = f"--filter=label=com.docker.compose.project={self.name}"
        return call("docker", kind, "ls", "--quiet", *flags, label).stdout.split()

    def remove(self):
        """Its containers and volumes must go. A network that the engine holds on to may stay.

        Docker can lose count of a network's endpoints, and then refuses to remove the network until the daemon
        restarts. Compose 1 gives up there, before it reaches the volumes.
        """
        down = self.compose("down", "--volumes", "--timeout", "1", check=False)
        assert down.returncode == 0 or "has active endpoints" in down.stderr, down.stderr[-3000:]
        assert not self.owned("container", "--all"), down.stderr[-3000:]
        for volume in self.owned("volume"):
            call("docker", "volume", "rm", volume)
        for network in self.owned("network"):
            call("docker", "network", "rm", network, check=False)


@contextmanager
def project(folder):
    made = Project(folder)
    try:
        yield made
    except BaseException:
        print(made.compose("logs", "--tail", "15", check=False).stdout)
        raise
    finally:
        made.remove()
