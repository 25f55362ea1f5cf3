"""The main job: enrol, run the market through a broker, and write the results."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from commonwatt.agents.address import Address, AddressError, parse_addresses
from commonwatt.agents.folder import FolderError
from commonwatt.agents.party import login_of
from commonwatt.agents.store import StoreError
from commonwatt.errors import InputError, RunError
from commonwatt.protocol.books import ASKED, EARLIER_PIN, SIGNED, STATE
from commonwatt.protocol.messages import Award, Message
from commonwatt.protocol.ru.response import Responder
from commonwatt.protocol.terms import OBSERVER, SFC
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.summary import Summary, complete_summary
from commonwatt.runs.trace.reader import open_trace, parse_line
from commonwatt.scenario.horizon import hint_of_horizon
from commonwatt.scenario.loader import load
from commonwatt.scenario.model import Scenario, warning_of_no_trade
from commonwatt.scenario.terms import warning_of_the_clock
from commonwatt.simulation import market
from commonwatt.simulation.enrolment import check_unchanged, enrol, manifest_of
from commonwatt.simulation.options import RunOptions, StrPath
from commonwatt.simulation.progress import SETTLED, Report
from commonwatt.simulation.responses import with_responses
from commonwatt.simulation.results import write_results
from commonwatt.simulation.worker import Pool

log = logging.getLogger("commonwatt.run")

MAX_PACE = 60
MAX_WORKERS = 256


async def carry_out(scenario: Scenario | StrPath | None, given: RunOptions) -> tuple[RunFolder, Summary]:
    began = time.monotonic()
    scenario = scenario if isinstance(scenario, Scenario) else load(scenario)
    if scenario.live:
        log.warning("warning: `run` is only a simulation; to trade by the clock, use `enrol` or `invite`")
        scenario = replace(scenario, live=False)
    elif warning := warning_of_the_clock(scenario.calendar, live=False):
        log.warning("warning: %s", warning)
    scenario, responders = with_responses(scenario, given.get("responses"))
    options, out = _options(scenario, responders, given), given.get("out")
    shares = market.share_out([unit.id for unit in scenario.rus if unit.household], options)
    market.make_room(len(scenario.rus), shares, options)
    try:
        folder = _reopen(scenario, out, options) if given.get("resume") else None
        if folder and (summary := _finished(folder)):
            log.warning("This run has finished already, so nothing was changed.")
            return folder, summary
        if warning := warning_of_no_trade(scenario, options.responses):
            log.warning("warning: %s", warning)
        if folder:
            options = replace(options, trace=_keeps_trace(folder, options.trace))
        elif not any(each.learns for each in responders.values()) and (hint := hint_of_horizon(scenario)):
            log.warning("%s", hint)
        with Pool(len(shares)) as pool:  # They load their code while we enrol.
            await _check_broker(scenario, folder, options)
            folder = folder or enrol(scenario, Path(out) if out else None, options.responses, options.report)
            if on_folder := given.get("on_folder"):
                on_folder(folder.path)
            injected = await market.hold_market(folder, options, pool)
        return folder, write_results(folder, began, injected, options.report)
    except FolderError as error:
        raise InputError(str(error)) from None
    except StoreError as error:
        raise RunError(str(error)) from None
    except OSError as error:
        raise RunError(f"{error.filename or out or 'the run folder'}: {error.strerror}") from None


def _options(scenario: Scenario, responders: Mapping[str, Responder], given: RunOptions) -> market.Options:
    pace, workers = given.get("pace", 0.0), given.get("workers")
    if not 0 <= pace <= MAX_PACE:
        raise InputError(f"pace should be from 0 to {MAX_PACE} seconds, not {pace}")
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers should be from 1 to {MAX_WORKERS}, not {workers}")
    report = _reporter(given.get("progress"), given.get("on_phase"))
    return market.Options(
        addresses=_addresses(given.get("broker"), given.get("ca"), given.get("cert"), given.get("key")),
        trace=given.get("trace", True),
        pace=pace,
        workers=workers or market.default_workers(len(scenario.rus), scenario.calendar.slots),
        responses=responders,
        watch=_watcher(scenario, report),
        report=report,
    )


def _reopen(scenario: Scenario, out: StrPath | None, options: market.Options) -> RunFolder:
    if not out:
        raise InputError("to resume a run, name its folder with --out")
    folder = RunFolder(Path(out))
    if scenario.auto_horizon:  # Another version may have chosen otherwise.
        scenario = scenario.with_market(horizon=folder.manifest.terms.horizon)
    check_unchanged(scenario, folder, options.responses.keys())
    return folder


def _finished(folder: RunFolder) -> Summary | None:
    summary = complete_summary(folder.summary)
    return summary if folder.slots.is_file() and folder.rus.is_file() else None


def _keeps_trace(folder: RunFolder, wanted: bool) -> bool:
    """A trace of half a run would mislead the audit and the count of messages, so it never bears the name."""
    sfc = folder.party(SFC)
    with closing(sfc.store(sfc.secrets(), durable=False)) as books:  # Fails if the run is still going.
        begun = any(books.get(table.name, 0) for table in (STATE, ASKED, SIGNED, EARLIER_PIN))
    if folder.trace.exists():
        with open_trace(folder) as file:
            parse_line(file.readline())  # Refuses one of a later version, which we must not add to.
    if folder.trace.exists() and not wanted:
        partial = folder.trace.replace(folder.trace.with_suffix(".partial.jsonl"))
        log.warning("The trace so far is kept as %s.", partial.name)
    elif wanted and begun and not folder.trace.exists():
        log.warning("This run has no trace so far, so it goes on without one.")
        return False
    return wanted


async def _check_broker(scenario: Scenario, folder: RunFolder | None, options: market.Options) -> None:
    """Try the user's broker with what this run will need of it."""
    if not options.addresses:
        return
    from commonwatt.agents import needs, preflight

    manifest = folder.manifest if folder else manifest_of(scenario)
    absent = {*manifest.external, *(() if options.trace else [OBSERVER])}
    parties = [party for party in manifest.roles if party not in absent]
    logins = preflight.guests(manifest.terms, len(parties))
    if folder:
        logins = (login_of(each.party(), each.secrets()) for each in map(folder.party, parties))
    wanted = needs.needs_of(manifest.terms, manifest.sfc, scenario.retail, scenario.feed_in, options.trace)
    try:
        await preflight.check_broker(options.addresses, wanted, logins)
    except preflight.Unfit as error:
        raise RunError(str(error)) from None
    log.warning("Using your broker: privacy between neighbours rests on that broker's access rules.")


def _addresses(broker: str | Sequence[str] | None, *files: StrPath | None) -> list[Address]:
    ca, cert, key = (Path(file) if file else None for file in files)
    try:
        addresses = parse_addresses([broker] if isinstance(broker, str) else [*(broker or ())], ca, cert, key)
    except AddressError as error:
        raise InputError(str(error)) from None
    if any(files) and not any(address.tls for address in addresses):
        what = "a CA" if ca else "a client certificate"
        raise InputError(f"{what} applies only to a broker at mqtts:// or wss://")
    return addresses


def _reporter(progress: Callable[[int, int], None] | None, on_phase: Report | None) -> Report:
    job = asyncio.current_task()

    def report(phase: str, done: int, total: int) -> None:
        if job and job is asyncio.current_task() and job.cancelling():
            raise asyncio.CancelledError  # Enrolment and results never wait, so only here do they notice Ctrl-C.
        if on_phase:
            on_phase(phase, done, total)
        if progress and phase == SETTLED:
            progress(done, total)

    return report


def _watcher(scenario: Scenario, report: Report) -> Callable[[Message], None]:
    calendar, settled = scenario.calendar, 0

    def watch(message: Message) -> None:
        nonlocal settled
        if isinstance(message, Award):
            settled = max(settled, (calendar.index(message.slots[-1]) or 0) + 1)
            report(SETTLED, settled, calendar.slots)

    return watch
