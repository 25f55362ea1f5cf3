"""What a test's compose project leaves on the engine."""

import json

import pytest

from tests.support.containers import IMAGE, call, project

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1500)]


def test_a_network_that_cannot_be_removed_fails_no_test_and_keeps_nothing_else(built, tmp_path):
    service = {"image": IMAGE, "command": ["sleep", "600"], "stop_signal": "SIGKILL"}
    compose = {
        "services": {"party": service | {"networks": ["held", "other"], "volumes": ["store:/store"]}},
        "networks": {"held": {"internal": True}, "other": {"internal": True}},
        "volumes": {"store": {}},
    }
    (tmp_path / "docker-compose.yml").write_text(json.dumps(compose))

    def left():
        return [len(stack.owned(*kind)) for kind in (("container", "--all"), ("volume",), ("network",))]

    holder = None
    try:
        with project(tmp_path) as stack:
            stack.compose("up", "-d")
            # A container from outside the project draws the same refusal as an endpoint counted in error.
            run = ("docker", "run", "--detach", "--rm", "--network", f"{stack.name}_held")
            holder = call(*run, IMAGE, "sleep", "600").stdout.strip()
            assert left() == [1, 1, 2]
        assert left() == [0, 0, 1]
    finally:
        if holder:
            call("docker", "rm", "--force", holder)
            stack.remove()
