"""Processes that settle a study's runs. Each ends when its parent does, however the parent ends."""

import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from pathlib import Path

from commonwatt.broker.watchdog import follow_parent
from commonwatt.errors import InputError, RunError
from commonwatt.studies.design import NO_RULES, OwnRules, Run
from commonwatt.studies.measures import Scores, score
from commonwatt.studies.solvers import exactly, in_memory, on_broker


def settle_all(runs: Sequence[Run], jobs: int) -> Generator[tuple[int, Scores | str], None, None]:
    """Each run's position, and its scores or why it failed, as they come. Closing it stops the workers.

    A worker that dies breaks its whole pool, so each has a pool of its own, and takes only its run with it.
    """
    waiting = list(reversed(range(len(runs))))
    running: dict[Future[Scores], tuple[int, ProcessPoolExecutor]] = {}
    others = set(multiprocessing.active_children())
    with ExitStack() as stack:
        scratch = Path(tempfile.mkdtemp(prefix="commonwatt-"))
        stack.callback(_remove, scratch)

        def start(pool: ProcessPoolExecutor | None = None) -> None:
            spawn = multiprocessing.get_context("spawn")
            with _shielded():  # The first pool starts a process that tracks its semaphores.
                pool = pool or stack.enter_context(ProcessPoolExecutor(1, spawn, _begin, (scratch,)))
            try:
                with _shielded():
                    future = pool.submit(settle, runs[waiting[-1]], scratch)
                running[future] = waiting.pop(), pool
            except BrokenExecutor:
                pool.shutdown()
                start()

        try:
            for _ in range(min(jobs, len(runs))):
                start()
            while running:  # On Windows, Ctrl-C does not end a wait that has no timeout.
                for future in wait(running, 1, FIRST_COMPLETED).done:
                    position, pool = running.pop(future)
                    if waiting:
                        start(pool)
                    yield position, _answer(future)
        finally:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()  # Its broker follows it.


def _answer(future: Future[Scores]) -> Scores | str:
    match error := future.exception():
        case None:
            return future.result()
        case BrokenExecutor():
            return "its process ended before the run did"
        case InputError() | RunError():
            return str(error)
    return repr(error)


@contextmanager
def _shielded() -> Iterator[None]:
    """A process that starts here imports nothing from the current folder, and leaves Ctrl-C to us."""
    with ExitStack() as stack:
        if "PYTHONSAFEPATH" not in os.environ:
            os.environ["PYTHONSAFEPATH"] = "1"
            stack.callback(os.environ.pop, "PYTHONSAFEPATH")
        if sys.platform != "win32":
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _begin(scratch: Path) -> None:
    def leave() -> None:
        _remove(scratch)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    follow_parent(leave)


def _remove(scratch: Path) -> None:
    for _ in range(20):  # A run that has not stopped yet may add a file.
        shutil.rmtree(scratch, ignore_errors=True)


def settle(run: Run, scratch: Path | None, rules: OwnRules = NO_RULES) -> Scores:
    """One run, in this process."""
    scenario = run.load()
    match run.solver:
        case "exact":
            return score(scenario, exactly(scenario, run.pricing))
        case "memory":
            return score(scenario, in_memory(scenario, *rules))
    return score(scenario, on_broker(scenario, scratch, rules.responses, run.audit))
