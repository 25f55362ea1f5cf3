"""The main job: enrol, run the market through a broker, and write the results."""

import asyncio
import csv
import logging
import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypedDict, Unpack

from commonwatt.agents.address import Address, AddressError, parse_addresses
from commonwatt.agents.folder import FolderError
from commonwatt.agents.party import login_of
from commonwatt.agents.store import StoreError
from commonwatt.errors import InputError, RunError
from commonwatt.protocol.household import Response
from commonwatt.protocol.messages import Award, Message
from commonwatt.protocol.terms import SFC
from commonwatt.scenario.loader import load
from commonwatt.scenario.model import Scenario
from commonwatt.simulation import crew, market
from commonwatt.simulation.enrolment import check_unchanged, enrol
from commonwatt.simulation.results import write_results
from commonwatt.simulation.run_folder import RunFolder

log = logging.getLogger("commonwatt.run")

StrPath = str | os.PathLike[str]
MAX_PACE = 60


@dataclass(frozen=True)
class Result:
    """A finished run. `summary`, `slots` and `rus` hold what the files of those names do."""

    folder: Path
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
        return read_table(self.folder / "slots.csv")

    @cached_property
    def rus(self) -> list[dict[str, Any]]:
        return read_table(self.folder / "rus.csv")


def read_table(path: Path) -> list[dict[str, Any]]:
    def value(column: str, text: str) -> Any:
        if column in ("start", "name"):
            return text.removeprefix("'")
        return None if not text else int(text) if column in ("rus", "rounds", "best_round") else float(text)

    with path.open(encoding="utf-8", newline="") as file:
        return [{column: value(column, text) for column, text in row.items()} for row in csv.DictReader(file)]


class RunOptions(TypedDict, total=False):
    out: StrPath | None
    broker: str | Sequence[str] | None
    ca: StrPath | None
    trace: bool
    pace: float
    workers: int | None
    resume: bool
    responses: Mapping[str, Response] | None
    progress: Callable[[int, int], None] | None


def run(scenario: Scenario | StrPath | None = None, **options: Unpack[RunOptions]) -> Result:
    """Run a scenario, or by default the paper's case, and wait for the result. See `run_async` for options."""
    main = run_async(scenario, **options)
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as pool:  # In a notebook this thread's loop is taken.
            return pool.submit(crew.run_loop, main).result()
    return crew.run_loop(main)


async def run_async(
    scenario: Scenario | StrPath | None = None,
    *,
    out: StrPath | None = None,
    broker: str | Sequence[str] | None = None,
    ca: StrPath | None = None,
    trace: bool = True,
    pace: float = 0.0,
    workers: int | None = None,
    resume: bool = False,
    responses: Mapping[str, Response] | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Result:
    """Run a scenario on the current event loop. Options mean what the flags of `commonwatt run` do.

    `responses` gives RUs, by name, another function from price to offer. `progress` is called with the
    number of slots settled and the total. Raises `InputError` for bad input and `RunError` for a failed run.
    """
    began = time.monotonic()
    scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
    if not 0 <= pace <= MAX_PACE:
        raise InputError(f"pace should be from 0 to {MAX_PACE} seconds, not {pace}")
    if workers is not None and not 1 <= workers <= 256:
        raise InputError(f"workers should be from 1 to 256, not {workers}")
    options = market.Options(
        addresses=_addresses(broker, ca),
        trace=trace,
        pace=pace,
        workers=workers or market.default_workers(len(scenario.rus)),
        responses=_by_id(scenario, responses or {}),
        watch=_watcher(scenario, progress) if progress else None,
    )
    # The embedded broker inherits the limit, and holds a socket for every agent.
    crew.make_room(len(scenario.rus) // (options.workers if options.addresses else 1) + 3)
    try:
        folder = await _prepare(scenario, Path(out) if out else None, resume, options)
        await market.hold_market(folder, options)
        return Result(folder.path, write_results(folder, began))
    except FolderError as error:
        raise InputError(str(error)) from None
    except StoreError as error:
        raise RunError(str(error)) from None
    except OSError as error:
        raise RunError(f"{error.filename or out or 'the run folder'}: {error.strerror}") from None


async def _prepare(scenario: Scenario, out: Path | None, resume: bool, options: market.Options) -> RunFolder:
    folder, login = None, None
    if resume:
        if out is None:
            raise InputError("to resume a run, name its folder with --out")
        folder = RunFolder(out)
        check_unchanged(scenario, folder, options.responses.keys())
        sfc = folder.party(SFC)
        login = replace(login_of(sfc.party(), sfc.secrets()), will=None)
    if options.addresses:
        await market.check_broker(options.addresses, login)
        log.warning("Using your broker: privacy between neighbours rests on that broker's access rules.")
    return folder or enrol(scenario, out, options.responses.keys())


def _addresses(broker: str | Sequence[str] | None, ca: StrPath | None) -> list[Address]:
    try:
        addresses = parse_addresses(
            [broker] if isinstance(broker, str) else [*(broker or ())], Path(ca) if ca else None
        )
    except AddressError as error:
        raise InputError(str(error)) from None
    if ca and not any(address.tls for address in addresses):
        raise InputError("a CA applies only to a broker at mqtts://")
    return addresses


def _by_id(scenario: Scenario, responses: Mapping[str, Response]) -> dict[str, Response]:
    ids = {unit.name: unit.id for unit in scenario.rus if unit.household}
    if unknown := [name for name in responses if name not in ids]:
        raise InputError(*(f"responses: the scenario has no RU of ours named {name!r}" for name in unknown))
    return {ids[name]: response for name, response in responses.items()}


def _watcher(scenario: Scenario, progress: Callable[[int, int], None]) -> Callable[[Message], None]:
    calendar, settled = scenario.calendar, 0

    def watch(message: Message) -> None:
        nonlocal settled
        if isinstance(message, Award):
            settled = max(settled, (calendar.index(message.slots[-1]) or 0) + 1)
            progress(settled, calendar.slots)

    return watch
