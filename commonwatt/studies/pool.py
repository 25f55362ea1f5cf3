"""Processes that settle a study's runs. Each ends when its parent does, however the parent ends."""

import _thread
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Generator, Sequence
from contextlib import suppress
from pathlib import Path

from commonwatt.errors import InputError, RunError
from commonwatt.studies.design import Run
from commonwatt.studies.measures import Scores, score
from commonwatt.studies.solvers import exactly, on_broker

Answer = tuple[int, Scores | str]
"""A run's position, and its scores or why it failed."""

_GRACE = 5.0
"""Seconds in which a worker may stop its broker in good order."""


def settle_all(runs: Sequence[Run], jobs: int) -> Generator[Answer, None, None]:
    """Answers, in the order in which they come. Closing the generator stops the workers."""
    waiting: queue.SimpleQueue[tuple[int, Run] | None] = queue.SimpleQueue()
    answers: queue.SimpleQueue[Answer | None] = queue.SimpleQueue()
    working = min(jobs, len(runs))
    for item in (*enumerate(runs), *[None] * working):
        waiting.put(item)
    workers = []
    try:
        for _ in range(working):
            command, pipe = [sys.executable, "-P", "-m", "commonwatt.studies.pool"], subprocess.PIPE
            workers.append(subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True))
            threading.Thread(target=_feed, args=(workers[-1], waiting, answers), daemon=True).start()
        while working:
            with suppress(queue.Empty):  # On Windows, Ctrl-C does not end a wait that has no timeout.
                if answer := answers.get(timeout=1):
                    yield answer
                else:
                    working -= 1
    finally:
        for worker in workers:
            assert worker.stdin
            with suppress(OSError):
                worker.stdin.close()
        for worker in workers:
            worker.wait()


def _feed(
    worker: subprocess.Popen[bytes],
    waiting: queue.SimpleQueue[tuple[int, Run] | None],
    answers: queue.SimpleQueue[Answer | None],
) -> None:
    assert worker.stdin and worker.stdout
    with worker.stdout:
        for position, run in iter(waiting.get, None):
            try:
                pickle.dump(run, worker.stdin)
                worker.stdin.flush()
                answers.put((position, pickle.load(worker.stdout)))
            except (OSError, ValueError, EOFError, pickle.UnpicklingError):
                answers.put((position, f"its process ended with status {worker.wait()}"))
                break
    answers.put(None)


def _settle(run: Run, scratch: Path) -> Scores | str:
    try:
        scenario = run.load()
        trades = exactly(scenario, run.pricing) if run.solver == "exact" else on_broker(scenario, scratch)
    except (InputError, RunError) as error:
        return str(error)
    return score(scenario, trades)


def _listen(runs: queue.SimpleQueue[Run | None], scratch: Path) -> None:
    """Only the parent holds the other end of standard input, so its end is the parent's."""
    # Not sys.stdin, whose lock this thread would still hold if the interpreter had to exit.
    with suppress(EOFError, pickle.UnpicklingError), open(0, "rb", closefd=False) as pipe:
        while True:
            runs.put(pickle.load(pipe))
    _thread.interrupt_main()
    runs.put(None)
    time.sleep(_GRACE)
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(1)


def main() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    runs: queue.SimpleQueue[Run | None] = queue.SimpleQueue()
    scratch = Path(tempfile.mkdtemp(prefix="commonwatt-"))
    try:
        with suppress(KeyboardInterrupt, BrokenPipeError), open(1, "wb", closefd=False) as pipe:
            threading.Thread(target=_listen, args=(runs, scratch), daemon=True).start()
            for run in iter(runs.get, None):
                pickle.dump(_settle(run, scratch), pipe)
                pipe.flush()
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    main()
