"""Commonwatt beside its earlier releases, a bare aiomqtt echo, mango-agents and MPyC. See docs/scaling.md."""

import argparse
import asyncio
import math
import os
import platform
import secrets
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import mpyc_peer
from harness import VERSION_2, Bench, spread

import commonwatt
from commonwatt.broker.access import Account
from commonwatt.broker.embedded import embedded
from commonwatt.game.search import sweep_length
from commonwatt.hosting.event_loop import make_room

SCENARIOS = Path(__file__).parents[2] / "shared" / "scenarios"
BLIND = {"offers": "blind"}
DIRECT = {"offers": "direct", "search": "sweep"}


def community(rus: int, slots: int = 1, **market: Any) -> dict[str, Any]:
    """The paper's case, scaled up."""
    return {
        "time": {"slots": slots},
        "market": market,
        "grid": {"retail": 60, "feed_in": 8.45},
        "sfc": {"demand": 10 * rus},
        "ru": [{"name": "ru", "count": rus, "generation": 10, "k": {"uniform": [90, 150]}}],
    }


def faster(ours: dict[str, Any], theirs: dict[str, Any]) -> str:
    ratio = theirs["seconds"] / ours["seconds"]
    return f"{ratio:,.{2 if ratio < 100 else 0}f} × as fast ({ours['seconds']:.3g} s against {theirs['seconds']:.3g} s)"


def rounds(bench: Bench) -> None:
    """All contenders in one process each, so that the ratio shows overhead and not the number of cores."""
    for rus, count in ((100, 40), (1000, 10)):
        floor = bench.measure(f"{rus:,} RUs: echo", "echo", rus=rus, rounds=count, qos=0)["round"]
        for offers, scenario in (
            ("direct", community(rus, step=52 / count, **DIRECT)),
            ("masked", community(rus, slots=count // 2)),
        ):
            ours = bench.measure(f"{rus:,} RUs: {offers}", "ours", scenario=scenario, workers=1)
            bench.report(f"One {offers} round, {rus:,} RUs", f"{ours['round'] / floor:.2f} echo rounds")
    ours, theirs = (
        bench.measure(f"100 RUs: direct, {which}", which, scenario=community(100, **DIRECT), workers=1)[
            "round"
        ]
        for which in ("whole", "release")
    )
    bench.report("One direct round, 100 RUs, against version 1", f"{theirs / ours:.2f} × as fast")


def equilibrium(bench: Bench) -> None:
    peer = bench.measure("100 RUs: peer", "peer", scenario=community(100, **DIRECT))
    for name, market in (("direct sweep", DIRECT), ("masked probe", {}), ("blind", BLIND)):
        runs = [
            bench.measure(f"100 RUs: {name}", "ours", scenario=community(100, **market)) for _ in range(3)
        ]
        slack = 1 + (1e-6 if market else 0)
        bench.agree(
            f"{name} costs no more than the peer", all(r["cost"] <= peer["cost"] * slack for r in runs)
        )
        if market:
            bench.agree(
                f"{name} costs what the peer does", math.isclose(runs[0]["cost"], peer["cost"], rel_tol=1e-6)
            )
        ours = {"seconds": median(run["market_seconds"] for run in runs)}
        bench.report(
            f"Time to equilibrium, 100 RUs, {name}, against the peer",
            faster(ours, {"seconds": peer["market_seconds"]}),
        )


def year(bench: Bench) -> None:
    week, whole = (str(SCENARIOS / f"fontana-{span}.toml") for span in ("week", "year"))
    if not Path(whole).exists():
        print(f"Fontana is left out: {SCENARIOS} is absent")
        return
    peer = bench.measure("Fontana week: peer", "peer", scenario=week)
    release = bench.measure("Fontana year: masked, release", "release", scenario=whole)
    masked = bench.measure("Fontana year: masked", "whole", scenario=whole)
    blind = bench.measure(
        "Fontana year: blind", "whole", scenario=whole, overrides={"market.offers": "blind"}
    )
    bench.agree("the peer's week costs 77,509.77", abs(peer["cost"] - 77_509.77) < 0.01)
    bench.agree("the masked year costs what the release's does", abs(masked["cost"] - release["cost"]) < 0.01)
    bench.agree("the blind year costs 4,042,949.3", abs(blind["cost"] - 4_042_949.3) < 0.1)
    scenario = commonwatt.load(whole)
    sweeps = int(sweep_length(scenario.retail, scenario.feed_in, 0.01, 0.5).sum())
    scaled = {"seconds": peer["market_seconds"] * sweeps / len(peer["rounds"])}
    bench.report("Fontana year, masked, against version 1", faster(masked, release))
    bench.report("Fontana year, masked, against the peer", faster(masked, scaled))
    bench.report("Fontana year, blind, against version 1 masked", faster(blind, release))


def search(bench: Bench) -> None:
    try:
        found = mpyc_peer.compare()
    except (OSError, commonwatt.InputError) as error:
        print(f"MPyC is left out: {error}")
        return
    bench.agree("MPyC finds the same winners", found.equal_winners)
    measured = f"{found.ratio:.0f} × as fast ({1000 * found.ours:.0f} ms against {found.mpyc:.1f} s)"
    bench.report("The blind search alone, a day of Fontana, against MPyC", measured)


def thousand(bench: Bench) -> None:
    runs = [
        [
            bench.measure(f"1,000 RUs: masked, {which}", which, scenario=community(1000))
            for which in ("whole", "release")
        ]
        for _ in range(3)
    ]
    ours, theirs = ({"seconds": median(run["seconds"] for run in side)} for side in zip(*runs, strict=True))
    bench.report("Whole run, 1,000 RUs, one masked slot, against version 1", faster(ours, theirs))


def crowd(bench: Bench) -> None:
    """Ours runs as `commonwatt run` would: default workers, and a broker of its own with a login per RU."""
    times = []
    for rus, slots in ((1000, 5), (10_000, 1)):
        floor = bench.measure(f"{rus:,} RUs: echo", "echo", rus=rus, rounds=3 * slots, qos=0)["round"]
        ours = bench.measure(
            f"{rus:,} RUs: blind", "ours", scenario=community(rus, slots, **BLIND), broker=None
        )
        times.append((ours["round"], floor))
        measured = f"{ours['round'] / floor:.2f} echo rounds ({ours['round']:.2f} s against {floor:.2f} s)"
        bench.report(f"One blind slot, {rus:,} RUs, from the ask to the award", measured)
    growth, floor = (large / small for small, large in zip(*times, strict=True))
    bench.report(
        "Ten times the homes, one blind slot", f"{growth:.1f} × the time; the echo takes {floor:.1f} ×"
    )
    ours = bench.measure("10,000 RUs: blind, whole", "whole", scenario=community(10_000, **BLIND))
    theirs = bench.measure("10,000 RUs: masked, release", "release", scenario=community(10_000))
    bench.report("Whole run, 10,000 RUs, blind, against version 1 masked", faster(ours, theirs))
    bench.report(
        "Its memory, with the broker", f"{ours['megabytes']:,.0f} MB against {theirs['megabytes']:,.0f} MB"
    )


def length(bench: Bench) -> None:
    short, long = (
        bench.measure(
            f"8 RUs, {slots:,} slots", "ours", scenario=community(8, slots, horizon=24, **BLIND), workers=1
        )
        for slots in (480, 4800)
    )
    ratio, growth = long["market_seconds"] / short["market_seconds"], long["megabytes"] - short["megabytes"]
    bench.report(
        "Ten times the slots, blind (8 RUs, 480 to 4,800)", f"{ratio:.1f} × the time, {growth:+.0f} MB"
    )


def tracing(bench: Bench) -> None:
    for name, scenario in (("masked", community(17, 50)), ("blind", community(17, 20, **BLIND))):
        times: dict[bool, list[float]] = {False: [], True: []}
        for trace in (False, True) * 2:
            label = f"17 RUs: {name}{', traced' if trace else ''}"
            times[trace].append(bench.measure(label, "ours", scenario=scenario, trace=trace)["seconds"])
        bench.report(f"Tracing, 17 RUs, {name}", f"{median(times[True]) / median(times[False]) - 1:+.0%}")


def commands(bench: Bench) -> None:
    for name, argument in (("The paper's case, command to result", "run"), ("`--help`", "--help")):
        times = []
        for _ in range(5):
            with tempfile.TemporaryDirectory() as scratch:
                began = time.perf_counter()
                command = [sys.executable, "-m", "commonwatt", argument]
                subprocess.run(command, cwd=scratch, capture_output=True, check=True)
                times.append(time.perf_counter() - began)
        print(f"{'commonwatt ' + argument:<44} {spread(times)}")
        bench.report(name, f"{median(times):.2f} s")


def library(bench: Bench) -> None:
    """The blind Fontana year, beside version 2."""
    if not (path := SCENARIOS / "fontana-year.toml").exists():
        print(f"Fontana is left out: {SCENARIOS} is absent")
        return

    def job(
        work: str, repeats: int, more: dict[str, Any] | None = None, release: str | None = None
    ) -> dict[str, Any]:
        overrides = {"market.offers": "blind"} | (more or {})
        return {
            "work": work,
            "repeats": repeats,
            "release": release,
            "scenario": str(path),
            "overrides": overrides,
        }

    def compare(measure: str, ours: dict[str, Any], theirs: dict[str, Any]) -> None:
        bench.agree(
            f"{measure}: the same answer", math.isclose(ours["answer"], theirs["answer"], rel_tol=1e-8)
        )
        bench.report(measure, faster(ours, theirs))

    battery = {"sfc.battery": {"capacity": 100, "power": 24, "policy": "optimal"}}
    for name, more, repeats in (("`simulate`", {}, 5), ("With the optimal battery", battery, 1)):
        jobs = {
            f"{name}: version 2's run": job("run", 1, more, VERSION_2),
            name: job("simulate", repeats, more),
            f"{name}: tables": job("tables", repeats, more),
        }
        release, ours, tables = bench.calls(jobs, turns=2)
        compare(f"{name}, against version 2's `run`", ours, release)
        compare("The same, reading `summary`, `slots` and `rus` too", tables, release)
    compare(
        "`simulate`, against a plain numpy script",
        *bench.calls({"simulate": job("simulate", 9), "numpy": job("numpy", 9)}),
    )
    compare(
        "`load`, against version 2's",
        *bench.calls({"load": job("load", 3), "version 2": job("load", 3, release=VERSION_2)}),
    )
    (masked,) = bench.calls({"simulate, masked": job("simulate", 1, {"market.offers": "masked"})})
    bench.report("`simulate`, masked with the probe", f"{masked['seconds']:.2g} s")


def checking(bench: Bench) -> None:
    """What the checks cost: the blind Fontana year through a broker, beside version 2, which has none."""
    if not (path := SCENARIOS / "fontana-year.toml").exists():
        print(f"Fontana is left out: {SCENARIOS} is absent")
        return

    def job(horizon: int | str, release: str | None = None, **market: Any) -> dict[str, Any]:
        keys = {"offers": "blind", "horizon": horizon, **market}
        overrides = {f"market.{key}": value for key, value in keys.items()}
        return {
            "work": "run",
            "repeats": 1,
            "release": release,
            "scenario": str(path),
            "overrides": overrides,
        }

    jobs = {"`horizon = 24`": job(24), '`horizon = "auto"`': job("auto")}
    release, *ours = bench.calls({"version 2": job(24, VERSION_2)} | jobs, turns=2)
    ours += bench.calls({"with max_offer": job("auto", max_offer=20)}, turns=1)
    for name, each in zip([*jobs, '`horizon = "auto"` and `max_offer`'], ours, strict=True):
        bench.agree(f"{name}: the same answer", math.isclose(each["answer"], release["answer"], rel_tol=1e-8))
        ratio = each["seconds"] / release["seconds"]
        measured = f"{ratio:.2f} × the time ({each['seconds']:.3g} s against {release['seconds']:.3g} s)"
        bench.report(f"Fontana year, blind, {name}, against version 2 at 24", measured)


def growth(bench: Bench) -> None:
    """`simulate` on generated blind communities."""

    def job(homes: int, slots: int, work: str = "simulate") -> dict[str, dict[str, Any]]:
        return {
            f"{homes:,} homes, {slots:,} slots: {work}": {
                "work": work,
                "repeats": 3,
                "homes": homes,
                "slots": slots,
            }
        }

    for measure, jobs in (
        ("Ten times the homes, 100 to 1,000, for a year", job(100, 8760) | job(1000, 8760)),
        ("Ten times the slots, 1 to 10 years, for 17 homes", job(17, 8760) | job(17, 87_600)),
    ):
        small, large = (each["seconds"] for each in bench.calls(jobs))
        bench.report(measure, f"{large / small:.1f} × the time ({large:.2g} s)")
    (whole,) = bench.calls(job(1000, 8760, "tables"), turns=1)
    bench.report(
        "Memory for 1,000 homes for a year, with their data and tables", f"{whole['megabytes']:,.0f} MB"
    )


def planning(bench: Bench) -> None:
    """`plan`, on the Fontana building and on a generated crowd."""
    battery = {"plan.batteries": [20], "plan.battery_cost": 50_000}
    crowd = {
        "work": "pages",
        "repeats": 1,
        "homes": 500,
        "slots": 35_040,
        "minutes": 15,
        "overrides": battery,
    }
    (whole,) = bench.calls({"500 homes: plan and pages": crowd}, turns=1)
    bench.report(
        "500 homes for a year of quarter-hours, with one battery and every page",
        f"{whole['megabytes']:,.0f} MB, {whole['seconds']:.0f} s",
    )
    if not (path := SCENARIOS / "fontana-building.toml").exists():
        print(f"Fontana is left out: {SCENARIOS} is absent")
        return

    def job(work: str, repeats: int, overrides: dict[str, Any]) -> dict[str, Any]:
        return {"work": work, "repeats": repeats, "scenario": str(path), "overrides": overrides}

    schemes, reading = bench.calls(
        {work: job(work, 3, {"plan.batteries": None}) for work in ("plan", "load")}
    )
    bench.agree("the mid-market bills come to 4,352,130.5", abs(schemes["answer"] - 4_352_130.5) < 0.05)
    bench.report("All schemes and the forecasts, against `load` reading the files", faster(schemes, reading))
    for capacity in (10, 20, 40):
        own = {"sfc.battery": {"capacity": capacity, "power": capacity / 2, "policy": "optimal"}}
        jobs = {
            f"plan, {capacity} kWh": job("plan", 1, {"plan.batteries": [capacity]}),
            f"simulate, {capacity} kWh": job("simulate", 1, own),
        }
        bench.report(
            f"The same with a {capacity} kWh battery, against `simulate` with it",
            faster(*bench.calls(jobs, 3)),
        )


def largest(bench: Bench, rus: int) -> None:
    run = bench.measure(f"{rus:,} RUs: blind", "ours", scenario=community(rus, **BLIND), broker=None)
    measured = f"{run['round']:.1f} s for the slot, {run['seconds']:.0f} s in all, {run['megabytes']:,.0f} MB"
    bench.report(f"One blind slot, {rus:,} RUs", measured)


PARTS = {
    part.__name__: part
    for part in (
        rounds,
        equilibrium,
        year,
        search,
        thousand,
        length,
        tracing,
        commands,
        crowd,
        checking,
        library,
        growth,
        planning,
    )
}


async def main(parts: list[str], homes: int | None) -> int:
    print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    make_room(homes or (10_000 if "crowd" in parts else 1000))
    login = Account("bench", secrets.token_hex(16), ("#",), ("#",))
    with tempfile.TemporaryDirectory() as scratch:
        async with embedded([login], Path(scratch)) as broker:
            bench = Bench(broker.url.replace("//", f"//{login.user}:{login.password}@"))
            for part in parts:
                PARTS[part](bench)
            if homes:
                largest(bench, homes)
    print(f"\n{bench.table()}\n")
    print("\n".join(f"Does not hold: {claim}" for claim in bench.disagreements) or "The answers agree.")
    return 1 if bench.disagreements else 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; default: all")
    parser.add_argument("--homes", type=int, help="in their place, run one blind slot with so many homes")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    sys.exit(asyncio.run(main(given.parts or ([] if given.homes else list(PARTS)), given.homes)))
