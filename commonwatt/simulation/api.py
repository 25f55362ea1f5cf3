"""The Python interface to a run. It is quick to import, since `run_async` is looked up on its caller's loop."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Unpack

from commonwatt.errors import InputError
from commonwatt.simulation.background import Background, on_this_loop
from commonwatt.simulation.options import RunOptions, StrPath

if TYPE_CHECKING:
    from commonwatt.protocol.ru.response import Response
    from commonwatt.scenario.model import Scenario


@dataclass(frozen=True)
class Result:
    """A finished run. `summary`, `slots` and `rus` hold what the files of those names do."""

    folder: Path | None
    """None for a result of `simulate`."""
    summary: dict[str, Any] = field(repr=False)

    @property
    def cost(self) -> float:
        return float(self.summary["cost"])

    @property
    def baseline_cost(self) -> float:
        return float(self.summary["baseline_cost"])

    @property
    def price(self) -> float | None:
        """The mean price paid to RUs, weighted by energy. None if there was no trade."""
        return None if self.summary["price"] is None else float(self.summary["price"])

    @cached_property
    def slots(self) -> list[dict[str, Any]]:
        return self._table("slots.csv")

    @cached_property
    def rus(self) -> list[dict[str, Any]]:
        return self._table("rus.csv")

    def audit(
        self, *, slots: int | None = None, k_range: tuple[float, float] | None = None
    ) -> dict[str, Any]:
        """What `commonwatt audit --json` prints, with its options. The run needs a trace."""
        from commonwatt.audit import audit
        from commonwatt.runs.folder import RunFolder
        from commonwatt.scenario.values import plain

        if self.folder is None:
            raise InputError("`simulate` sends no messages, so there are none to audit; use `run`")
        return audit(RunFolder(self.folder), plain(slots), k_range=plain(k_range))

    def _table(self, name: str) -> list[dict[str, Any]]:
        from commonwatt.runs.tables import read_table

        assert self.folder
        return read_table(self.folder / name)


def read_run(folder: StrPath) -> Result:
    """The result of a run that has finished, in this release or an earlier one."""
    from commonwatt.runs.folder import RunFolder
    from commonwatt.runs.summary import read_summary

    run = RunFolder(Path(folder))
    if not run.summary.exists() and run.manifest:
        raise InputError(
            f"{run.path}: the run has not finished; finish it with `commonwatt run --resume --out`"
        )
    return Result(run.path, read_summary(run.summary).fields())


def run(scenario: Scenario | StrPath | None = None, **options: Unpack[RunOptions]) -> Result:
    """Run a scenario, or by default the paper's case, and wait for the result. See `run_async` for options."""
    from commonwatt.hosting.event_loop import run_loop

    if unknown := sorted(options.keys() - RunOptions.__annotations__.keys()):
        raise TypeError(f"run() got an unexpected keyword argument {unknown[0]!r}")
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:  # In a notebook this thread's loop is taken.
        return Background(lambda: _run(scenario, options)).join()
    return run_loop(_run(scenario, options))


async def run_async(
    scenario: Scenario | StrPath | None = None,
    *,
    out: StrPath | None = None,
    broker: str | Sequence[str] | None = None,
    ca: StrPath | None = None,
    cert: StrPath | None = None,
    key: StrPath | None = None,
    trace: bool = True,
    pace: float = 0.0,
    workers: int | None = None,
    resume: bool = False,
    responses: Mapping[str, Response] | None = None,
    progress: Callable[[int, int], None] | None = None,
    on_folder: Callable[[Path], None] | None = None,
    on_phase: Callable[[str, int, int], None] | None = None,
) -> Result:
    """Run a scenario beside the current event loop, of any kind. Options mean what the flags of `run` do.

    `responses` gives RUs, by name, their own way to answer prices. `progress` is called with the number of
    slots settled and the total; `on_phase` with the name and progress of each phase, settling included; and
    `on_folder` with the run folder as soon as there is one to resume. Only these functions run on the current loop.
    Raises `InputError` for bad input and `RunError` for a failed run.
    """
    options = RunOptions(
        out=out,
        broker=broker,
        ca=ca,
        cert=cert,
        key=key,
        trace=trace,
        pace=pace,
        workers=workers,
        resume=resume,
        responses={name: _response_on_this_loop(response) for name, response in (responses or {}).items()},
        progress=on_this_loop(progress) if progress else None,
        on_folder=on_this_loop(on_folder) if on_folder else None,
        on_phase=on_this_loop(on_phase) if on_phase else None,
    )
    return await Background(lambda: _run(scenario, options)).result()


def _response_on_this_loop(response: Any) -> Any:
    """What is no response is left for the run to refuse."""
    if isinstance(response, type):
        return response
    stand_in = on_this_loop(response) if callable(response) else SimpleNamespace()
    for name in ("offer_curve", "settled"):
        if callable(method := getattr(response, name, None)):
            setattr(stand_in, name, on_this_loop(method))
    return stand_in


async def _run(scenario: Scenario | StrPath | None, options: RunOptions) -> Result:
    from commonwatt.simulation.job import carry_out

    folder, summary = await carry_out(scenario, options)
    return Result(folder.path, summary.fields())
