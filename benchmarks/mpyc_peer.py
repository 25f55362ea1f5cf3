"""The blind search alone, for a day of Fontana, beside the same search on MPyC. It reads ../shared in place.

Run: python benchmarks/mpyc_peer.py

Each contender is three processes that talk over loopback TCP, unencrypted, and is timed from its inputs to the
opened winners. MPyC does less: one party gives it the totals, and it does not check that they are possible.

MPyC listens on every interface and unpickles what it receives, so both run in a container with no network.
The container borrows this machine's Python, read-only, so this needs Linux. COMMONWATT_BASE names its image.
"""

import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from itertools import combinations
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from commonwatt.protocol.crypto import circuits
from commonwatt.protocol.crypto.sharing import Session

ROOT = Path(__file__).resolve().parents[1]
WEEK = ROOT.parent / "shared" / "scenarios" / "fontana-week.toml"
REPEATS = {"ours": 50, "mpyc": 3}
LONGEST = 600
"""Seconds after which a contender is stopped."""
BUFFERED = 30_000
"""Bytes that a socket takes without waiting for its reader."""


class Comparison(NamedTuple):
    """Each time is the median of one day's searches, in seconds."""

    ours: float
    mpyc: float
    prices: int
    equal_winners: bool

    @property
    def ratio(self) -> float:
        return self.mpyc / self.ours


def compare() -> Comparison:
    """Raises `subprocess.SubprocessError` if the container fails, and `OSError` without Docker."""
    job, name = _day(), f"commonwatt-mpyc-{secrets.token_hex(4)}"
    borrowed = {"/usr", sys.base_prefix, sys.prefix, str(ROOT)}
    command = [
        *(
            "docker",
            "run",
            "--rm",
            "-i",
            "--name",
            name,
            "--network",
            "none",
            "--read-only",
            "--tmpfs",
            "/tmp",
        ),
        *(f"--volume={path}:{path}:ro" for path in sorted(borrowed)),
        os.environ.get("COMMONWATT_BASE", "debian:bookworm-slim"),
        *(sys.executable, str(Path(__file__).resolve()), "inside"),
    ]
    try:
        output = subprocess.check_output(command, input=json.dumps(job).encode(), timeout=2 * LONGEST)
    finally:
        subprocess.run(["docker", "rm", "-f", name], capture_output=True)
    ours, mpyc = json.loads(output)
    equal = ours["winners"] == mpyc["winners"] and any(winner is not None for winner in ours["winners"])
    return Comparison(median(ours["seconds"]), median(mpyc["seconds"]), len(job["supply"]), equal)


def _day():
    """The first day's problem, and the totals that the three would hold in shares."""
    import commonwatt
    from commonwatt.game.ru import offer
    from commonwatt.protocol.sweep import allowed_offer, slot_sweep
    from commonwatt.protocol.units import PER_CENT, to_wire
    from commonwatt.scenario.terms import blind_terms

    scenario = commonwatt.load(WEEK, {"market.offers": "blind"})
    terms, homes = blind_terms(scenario.market, len(scenario.rus)), [unit.household for unit in scenario.rus]
    sweeps = [slot_sweep(terms, to_wire(scenario.retail[i]), to_wire(scenario.feed_in[i])) for i in range(24)]
    slots = np.repeat(range(24), [len(sweep.prices) for sweep in sweeps])
    prices = np.concatenate([sweep.prices for sweep in sweeps]) / PER_CENT
    kwh = [offer(prices, home.k[slots], home.generation[slots], home.essential[slots]) for home in homes]
    offers = np.rint(np.array(kwh) * terms.per_kwh).astype(int)
    return {
        "weights": [sweep.weights.tolist() for sweep in sweeps],
        "demand": [round(demand * terms.per_kwh) for demand in scenario.demand[:24]],
        "min_sellers": terms.min_sellers,
        "homes": terms.homes,
        "most_offer": min(allowed_offer(terms), 2 ** min(sweep.offer_bits for sweep in sweeps) - 1),
        "supply": offers.sum(axis=0).tolist(),
        "sellers": (offers > 0).sum(axis=0).tolist(),
    }


def _refuse_a_network():
    up = {
        path.parent.name for path in Path("/sys/class/net").glob("*/flags") if int(path.read_text(), 16) & 1
    }
    if up != {"lo"}:
        sys.exit("this part runs only in a container with no network")


def _inside():
    """Run each contender's three parties, and print what the last of them found."""
    results = []
    with tempfile.NamedTemporaryFile("w") as job, ExitStack() as stack:
        job.write(sys.stdin.read())
        job.flush()
        with socket.create_server(("127.0.0.1", 0)) as server:
            links = {}
            for one, other in combinations(range(3), 2):
                links[one, other] = stack.enter_context(socket.create_connection(server.getsockname()))
                links[other, one] = stack.enter_context(server.accept()[0])
        for contender in REPEATS:
            parties = []
            for place in range(3):
                own = {peer: link.fileno() for (holder, peer), link in links.items() if holder == place}
                rest = [json.dumps(own)] if contender == "ours" else ["-M3", f"-I{place}", "--no-log"]
                command = [sys.executable, __file__, contender, job.name, str(place), *rest]
                parties.append(subprocess.Popen(command, stdout=subprocess.PIPE, pass_fds=list(own.values())))
            outputs = [party.communicate(timeout=LONGEST)[0] for party in parties]
            results.append(json.loads(outputs[-1]))
    print(json.dumps(results))


def _problem(job):
    weights = tuple(np.array(slot, np.uint64) for slot in job["weights"])
    return circuits.Problem(
        weights, tuple(job["demand"]), job["min_sellers"], job["homes"], job["most_offer"]
    )


def _ours(job, place):
    links = {int(peer): socket.socket(fileno=fd) for peer, fd in json.loads(sys.argv[4]).items()}
    for link in links.values():
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    pool = ThreadPoolExecutor(2)
    readers = {peer: link.makefile("rb") for peer, link in links.items()}

    def exchange(send, expect):
        sending = [
            pool.submit(links[to].sendall, len(data).to_bytes(4) + data)
            for to, data in send.items()
            if len(data) > BUFFERED
        ]
        for peer, data in send.items():
            if len(data) <= BUFFERED:
                links[peer].sendall(len(data).to_bytes(4) + data)
        received = {peer: readers[peer].read(int.from_bytes(readers[peer].read(4))) for peer in expect}
        wait(sending)
        return received

    def party(shares):
        session = Session(place)
        yield from session.start()
        return (yield from circuits.search(session, problem, *shares.swapaxes(0, 1)))

    problem, seconds, winners = _problem(job), [], None
    totals = np.array([job["supply"], job["sellers"]], np.uint64)
    first, second = np.random.default_rng(0).integers(0, 2**64, (2, *totals.shape), np.uint64)
    for _ in range(REPEATS["ours"]):
        exchange(dict.fromkeys(links, b""), links)
        began, received = time.perf_counter(), None
        program = party(np.array([first, second, totals - first - second])[[place, (place + 1) % 3]])
        try:
            while True:
                received = exchange(*program.send(received)[1:])
        except StopIteration as done:
            winners = [winner and winner.position for winner in done.value]
        seconds.append(time.perf_counter() - began)
    print(json.dumps({"seconds": seconds, "winners": winners}))


def _mpyc(job, place):
    from mpyc.runtime import mpc  # It takes its options from the command line.

    problem = _problem(job)
    counts, weights = np.array(problem.counts), np.concatenate(problem.weights).astype(int)
    demand, starts = np.repeat(problem.demand, counts), np.cumsum(counts) - counts
    # As few bits as these very totals allow.
    total_bits = max(*job["supply"], *problem.demand).bit_length() + 1
    secure = mpc.SecInt(max(int((weights * demand).max() + 1).bit_length() + 1, total_bits))

    async def search():
        totals = np.array([job["supply"], job["sellers"]]) * (place == 0)
        totals = mpc.input(secure.array(totals), senders=0)
        spare = totals[0] - demand
        bought = mpc.np_sgn(spare, l=total_bits, LT=True) * spare + demand
        too_few = mpc.np_sgn(totals[1] - problem.min_sellers, l=problem.homes.bit_length() + 1, LT=True)
        values = (1 - too_few) * (bought * weights + 1)
        # Slots of one length go together. The first of equals wins here, so a row runs from the dearest price
        # down, after a zero that stands for no trade.
        opening = {}
        for count in sorted(set(problem.counts)):
            slots = np.flatnonzero(counts == count)
            rows = values[(starts[slots, None] + np.arange(count)[::-1]).ravel().tolist()].reshape(-1, count)
            rows = mpc.np_hstack((secure.array(np.zeros((len(slots), 1), int)), rows))
            opening[count] = slots, mpc.output(mpc.np_argmax(rows, axis=1))
        winners = [None] * len(counts)
        for count, (slots, best) in opening.items():
            for slot, column in zip(slots, await best, strict=True):
                winners[slot] = count - int(column) if column else None
        return winners

    async def main():
        await mpc.start()
        seconds = []
        for _ in range(REPEATS["mpyc"]):
            await mpc.transfer(place)
            began = time.perf_counter()
            winners = await search()
            seconds.append(time.perf_counter() - began)
        await mpc.shutdown()
        print(json.dumps({"seconds": seconds, "winners": winners}))

    mpc.run(main())


def main():
    if not WEEK.exists():
        sys.exit(f"{WEEK} is absent")
    try:
        found = compare()
    except (OSError, subprocess.SubprocessError) as error:
        sys.exit(f"the container did not run: {error}")
    print(f"The blind search for a day of Fontana, {found.prices:,} prices, three local parties")
    print(
        f"Commonwatt {1000 * found.ours:,.1f} ms, MPyC {1000 * found.mpyc:,.0f} ms: {found.ratio:,.0f} times faster"
    )
    if not found.equal_winners:
        sys.exit("the winners differ")
    print("The winners are equal.")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        _refuse_a_network()
        if sys.argv[1] == "inside":
            _inside()
        else:
            {"ours": _ours, "mpyc": _mpyc}[sys.argv[1]](
                json.loads(Path(sys.argv[2]).read_bytes()), int(sys.argv[3])
            )
