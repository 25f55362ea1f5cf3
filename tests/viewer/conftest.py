from contextlib import ExitStack
from threading import Thread

import pytest

from commonwatt.viewer import server
from tests.support import runs, traces

paper, day, crowd, blind = map(runs.fixture, (runs.paper, runs.day, runs.crowd, runs.blind))
silence, troubled, overasked = map(runs.fixture, (traces.silence, traces.troubled, traces.overasked))
tampered = runs.fixture(traces.tampered)


@pytest.fixture
def serve():
    """Starts the viewer on a free loopback port, and gives its address. `serve.stop()` ends it early."""
    with ExitStack() as stack:

        def start(folder):
            listener = stack.enter_context(server.listen("127.0.0.1", 0))
            running = server.server(folder, "127.0.0.1")
            thread = Thread(target=running.run, args=([listener],))
            thread.start()
            stack.callback(thread.join)
            stack.callback(setattr, running, "should_exit", True)
            return server.address(listener)

        start.stop = stack.close
        yield start
