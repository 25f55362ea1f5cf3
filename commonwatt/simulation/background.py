"""A run on a thread and an event loop of its own, so that the caller's loop is neither needed nor held up."""

import asyncio
import contextvars
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, Generic, ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")

_GLANCE = 0.2
"""Seconds that a wait lasts at a time: on Windows, Ctrl-C does not end one."""


class Background(Generic[T]):
    def __init__(self, main: Callable[[], Coroutine[Any, Any, T]]) -> None:
        self._ended: Future[T] = Future()
        self._unwanted: Future[None] = Future()
        # A daemon, so that a caller who abandons it can still exit. Every step is committed.
        threading.Thread(target=self._run, args=[main], name="commonwatt", daemon=True).start()

    def _run(self, main: Callable[[], Coroutine[Any, Any, T]]) -> None:
        async def cancellable() -> T:
            task = asyncio.create_task(main())

            def cancel(_: object) -> None:
                with suppress(RuntimeError):  # The loop has closed meanwhile.
                    task.get_loop().call_soon_threadsafe(task.cancel)

            self._unwanted.add_done_callback(cancel)
            return await task

        try:
            from commonwatt.hosting.event_loop import run_loop

            self._ended.set_result(run_loop(cancellable()))
        except BaseException as error:
            self._ended.set_exception(error)

    def join(self) -> T:
        """Wait for the result. An interrupt stops the run, and goes on once its agents have left."""
        try:
            while not wait([self._ended], _GLANCE).done:
                pass
        except KeyboardInterrupt:
            self._unwanted.set_result(None)
            wait([self._ended])
            raise
        return self._ended.result()

    async def result(self) -> T:
        """Like `join`, where cancelling is the interrupt."""
        loop, ended = asyncio.get_running_loop(), asyncio.Event()

        def wake(_: object) -> None:
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(ended.set)

        self._ended.add_done_callback(wake)
        try:
            await ended.wait()
        except asyncio.CancelledError:
            self._unwanted.set_result(None)
            await ended.wait()
            raise
        return self._ended.result()


def on_this_loop(function: Callable[P, T]) -> Callable[P, T]:
    """A stand-in for other threads to call. `function` itself runs on the current loop, while they wait."""
    loop, context = asyncio.get_running_loop(), contextvars.copy_context()

    def stand_in(*arguments: P.args, **options: P.kwargs) -> T:
        answer: Future[T] = Future()

        def call() -> None:
            try:
                answer.set_result(function(*arguments, **options))
            except Exception as error:
                answer.set_exception(error)
            finally:
                if not answer.done():  # An interrupt, which is for the caller's own thread.
                    answer.set_exception(RuntimeError("interrupted"))

        loop.call_soon_threadsafe(call, context=context)
        while not wait([answer], _GLANCE).done:
            if loop.is_closed():
                raise RuntimeError("the caller's event loop has closed")
        return answer.result()

    return stand_in
