"""What the audit finds with each kind of offer, on the Fontana homes. It reads ../shared in place.

Run: python benchmarks/leak.py [direct] [masked] [blind] [defence] [blur]

All but one audit runs through a broker. `defence` tries many more communities, so it works out what a
blind market would open in the clear, and attacks that. `blind` checks that the two agree.
"""

import sys
import tempfile
import tomllib
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

import commonwatt
from commonwatt.audit import audit
from commonwatt.audit.evidence import read_views, truth_of
from commonwatt.audit.inference import infer
from commonwatt.audit.scoring import Decoys, score
from commonwatt.audit.view import SlotOutcome, View
from commonwatt.game import ru
from commonwatt.game.cost import cost
from commonwatt.protocol.attendance import Attendance
from commonwatt.protocol.bills import Periods
from commonwatt.protocol.units import PER_CENT
from commonwatt.runs.folder import RunFolder
from commonwatt.simulation.enrolment import manifest_of

YEAR = Path(__file__).parents[2] / "shared" / "scenarios" / "fontana-year.toml"
K_RANGE = (90, 150)
SIZES = (5, 8, 17)
MASKED_CASES = (
    # k, the SFC's behaviour, and the price budget
    ("from load", "honest", 16),
    ("from load", "snoop", 16),
    ("constant", "honest", 8),
    ("constant", "honest", 16),
    ("constant", "snoop", 16),
)
RUN_SEEDS, MODEL_SEEDS = range(3), range(6)


def scenario(homes, k, days, seed=None, behaviour="honest", **market):
    """The first so many of the 17 homes."""
    document = tomllib.loads(YEAR.read_text(encoding="utf-8"))
    rus = document["ru"] = document["ru"][:homes]
    for table in (document["grid"]["retail"], *(home[key] for home in rus for key in ("generation", "load"))):
        table["file"] = str(YEAR.parent / table["file"])
    if k == "constant":  # The paper's preferences and tariff, under the measured sun.
        document["grid"]["retail"] = 60
        for home in rus:
            del home["load"]
            home["k"] = {"uniform": list(K_RANGE)}
    if seed is not None:
        document["seed"] = seed
    document["time"]["slots"] = 24 * days
    document["market"] |= {"horizon": 168, "timeout": 60} | market
    document["sfc"]["behaviour"] = behaviour
    return commonwatt.load(document)


@contextmanager
def run(loaded):
    with tempfile.TemporaryDirectory() as scratch:
        yield RunFolder(commonwatt.run(loaded, out=Path(scratch, "run")).folder)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def head(title, *cells):
    print(f"\n{title}\n")
    row(*cells)
    print("|" + "---|" * len(cells))


def mean(scores, field="unattributed"):
    """The mean share, and chance in brackets."""
    found, chance = np.mean([(each[field], each[field + "_chance"]) for each in scores], axis=0)
    return f"{found:.0%} ({chance:.0%})"


def direct():
    head("Direct: what the SFC finds of 17 homes in 30 days.", "`k`", "`k` by name", "Generation by name")
    for k in ("from load", "constant"):
        with run(scenario(17, k, 30, offers="direct")) as folder:
            sfc = audit(folder)["sfc"]
        row(k, mean([sfc], "attributed"), mean([sfc["generation"]], "attributed"))


def masked():
    columns = ("`k`", "SFC", "Prices", "Group", "1 day", "7 days", "30 days", "By name, beyond chance")
    head("Masked: `k` that the SFC finds without a name.", *columns)
    for k, behaviour, budget in MASKED_CASES:
        for size in (3, *SIZES):
            market = {"group_size": size, "price_budget": budget, "horizon": 720}
            with run(scenario(17 // size * size, k, 30, behaviour=behaviour, **market)) as folder:
                scores = [audit(folder, 24 * days)["sfc"] for days in (1, 7, 30)]
            named = max(abs(each["attributed"] - each["attributed_chance"]) for each in scores)
            row(k, behaviour, budget, size, *(mean([each]) for each in scores), f"{named:.0%}")


def blind(sizes=SIZES, kinds=("from load", "constant")):
    columns = ("`k`", "Homes", "Days", "One party, unnamed", "A pair, by name")
    head(f"Blind: `k` found. Constant rows are means over {len(RUN_SEEDS)} draws.", *columns)
    for k in kinds:
        seeds, k_range = (RUN_SEEDS, K_RANGE) if k == "constant" else ([0], None)
        for homes in sizes:
            reports = {30: [], 365: []}
            for seed in seeds:
                loaded = scenario(homes, k, 365, seed, offers="blind")
                with run(loaded) as folder:
                    for days, its in reports.items():
                        its.append(audit(folder, 24 * days, k_range=k_range))
                    real = read_views(folder, None)[0]["grid"].opened(8760)
                model = in_the_clear(loaded, [unit.household for unit in loaded.rus])[0].opened(8760)
                if len(real.slot) != len(model.slot) or np.mean(real.price != model.price) > 0.001:
                    sys.exit("the model in the clear does not open what the market does")
            for days, its in reports.items():
                alone = [
                    max((each[party] for party in ("sfc", "grid", "trustee")), key=_unnamed) for each in its
                ]
                pair = [each["pairs"]["sfc+trustee"] for each in its]
                row(k, homes, days, mean(alone), mean(pair, "attributed"))


def _unnamed(scores):
    return scores["unattributed"]


def in_the_clear(loaded, homes):
    """The grid's view of a blind market with these homes, the SFC's cost, and the homes' gain from trading."""
    manifest = manifest_of(loaded)
    terms, ids = manifest.terms, list(manifest.names)
    view = View("grid", terms, Attendance(manifest.sfc.groups))
    view.retail[:], view.feed_in[:] = loaded.retail, loaded.feed_in
    k, stated, generation, essential = (
        np.array([getattr(home, name) for home in homes]).T
        for name in ("k", "stated_k", "generation", "essential")
    )
    price, offered = np.full(len(k), np.nan), np.zeros(k.shape)
    for slot in np.flatnonzero(generation.any(axis=1)).tolist():
        prices, demand = np.array(view.sweep(slot)), loaded.demand[slot]
        offers = ru.offer(prices[:, None] / PER_CENT, stated[slot], generation[slot], essential[slot])
        offers = np.rint(offers * terms.blind.per_kwh) / terms.blind.per_kwh
        costs = cost(prices / PER_CENT, offers.sum(axis=1), demand, loaded.retail[slot], "capped")
        if (enough := (offers > 0).sum(axis=1) >= terms.blind.min_sellers).any():
            best = len(prices) - 1 - np.where(enough, costs, np.inf)[::-1].argmin()
            price[slot], offered[slot] = prices[best] / PER_CENT, offers[best]
            view.outcomes[slot] = SlotOutcome(int(prices[best]), offers[best].sum(), demand, ())
    total = offered.sum(axis=1)
    share = np.minimum(loaded.demand / np.maximum(total, 1e-9), 1)[:, None]
    fared = ru.outcome(k, generation, essential, loaded.feed_in[:, None], price[:, None], offered, share)
    periods = Periods(terms.calendar)
    periods.add_window(0, (~np.isnan(price)).tolist())
    for month, period in periods.closed.items():
        bills = (values[period.slots].sum(axis=0).round() for values in (fared.sold_kwh, fared.revenue))
        view.bills[month] = dict(zip(ids, zip(*bills, strict=True), strict=True))
    return (
        view,
        cost(np.nan_to_num(price), total, loaded.demand, loaded.retail, "capped").sum(),
        fared.gain.sum(),
    )


GENERATION = {
    "as measured": lambda homes, rng: [home.generation for home in homes],
    "in whole Wh": lambda homes, rng: [home.generation.round(3) for home in homes],
    "one sun": lambda homes, rng: [homes[0].generation * rng.uniform(0.7, 1.3) for _ in homes],
}


def defence(kinds=tuple(GENERATION), sizes=SIZES):
    columns = (
        "Generation",
        "Homes",
        "`blur`",
        "Unnamed, 30 days",
        "Unnamed, a year",
        "By bills, named",
    )
    title = f"Blind, in the clear: constant `k` that the grid finds, over {len(MODEL_SEEDS)} draws."
    head(title, *columns, "SFC's cost", "Homes' gain")
    for kind in kinds:
        for size in sizes:
            loaded, truthful = scenario(size, "constant", 365, offers="blind"), None
            for blur in (0, 0.1):
                month, year, named, money = zip(
                    *(attack(loaded, kind, blur, seed) for seed in MODEL_SEEDS), strict=True
                )
                truthful = np.sum(money, axis=0) if truthful is None else truthful
                changes = [
                    f"{change:+z.1%}" if blur else "" for change in np.sum(money, axis=0) / truthful - 1
                ]
                row(kind, size, blur, mean(month), mean(year), mean(named, "attributed"), *changes)


def attack(loaded, kind, blur, seed):
    """The unnamed scores after 30 days and a year, the bills' score, and the SFC's cost and homes' gain."""
    rng, homes = np.random.default_rng(seed), [unit.household for unit in loaded.rus]
    ks, roofs = rng.uniform(*K_RANGE, len(homes)), GENERATION[kind](homes, rng)
    homes = [
        replace(
            home,
            generation=roof,
            k=np.full(8760, k),
            acts_as_k=np.full(8760, ru.blurred(k, rng.laplace(0, blur))),
        )
        for home, k, roof in zip(homes, ks, roofs, strict=True)
    ]
    view, *money = in_the_clear(loaded, homes)
    scores = []
    for slots in (720, 8760):
        truth, guesses = truth_of(homes, view, slots), infer(view, slots)
        scored, decoys = np.where(truth.selling, truth.k, np.nan), Decoys(truth.k, truth.selling, 24, K_RANGE)
        scores.append(score(guesses.k, scored, view.roster, decoys).shares())
    return *scores, score(guesses.assuming_alike, scored, view.roster, decoys).shares(), money


def blur(homes=2000):
    """The paper's case with many homes and direct offers, which hide nothing else."""
    columns = ("`blur`", "`k` by name", "Bound", "Bound, knowing the range", "SFC's cost", "Homes' gain")
    truthful = None
    head(f"Blur: what the SFC finds of {homes:,} homes with direct offers.", *columns)
    for scale in (0, 0.1, 0.2):
        document = {
            "market": {"offers": "direct"},
            "grid": {"retail": 60, "feed_in": 8.45},
            "sfc": {"demand": 10 * homes},
            "ru": [
                {
                    "name": "ru",
                    "count": homes,
                    "generation": 10,
                    "k": {"uniform": list(K_RANGE)},
                    "blur": scale,
                }
            ],
        }
        loaded = commonwatt.load(document)
        with run(loaded) as folder:
            report = audit(folder, k_range=K_RANGE)
        result = commonwatt.simulate(loaded)
        money = np.array([result.cost, sum(home["gain"] for home in result.rus)])
        truthful = money if truthful is None else truthful
        changes = (f"{change:+z.1%}" if scale else "" for change in money / truthful - 1)
        bounds = (f"{report['blur'][key]:.1%}" if scale else "" for key in ("bound", "bound_in_range"))
        row(scale, f"{report['sfc']['attributed']:.1%}", *bounds, *changes)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (direct, masked, blind, defence, blur)}
    if not YEAR.exists():
        sys.exit(f"{YEAR} is absent")
    if unknown := set(sys.argv[1:]) - set(tables):
        sys.exit(f"no table {unknown.pop()!r}; there are {', '.join(tables)}")
    print("Shares of RU-slots, with chance in brackets.")
    for name in sys.argv[1:] or tables:
        tables[name]()
