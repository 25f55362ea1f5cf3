"""The paper's figures and claims about a single slot: Figs. 2, 4, 5 and 6, Theorem 2, and privacy."""

import tempfile
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from commonwatt.charts.page import Chart, Series
from commonwatt.errors import RunError
from commonwatt.game.arrays import Array
from commonwatt.game.cost import cost
from commonwatt.game.equilibrium import closed_form, exact
from commonwatt.game.ru import best_response, utility
from commonwatt.paper.sections import GENERATION, K_MEAN, K_RANGE, Claim, Number, Section, alike
from commonwatt.protocol.messages import Offer, Price
from commonwatt.protocol.units import to_cents
from commonwatt.runs.folder import RunFolder
from commonwatt.runs.trace.reader import entries
from commonwatt.scenario.loader import load
from commonwatt.scenario.model import Scenario
from commonwatt.simulation import api
from commonwatt.simulation.comparison import slots_of
from commonwatt.studies.measures import score
from commonwatt.studies.solvers import SOURCES, exactly, homes_of, on_broker, with_long_timeout

SIZES = (5, 10, 15, 20, 25)
_DEVIATION = 2.0
"""kWh."""


class Sweep(NamedTuple):
    """The paper's case, as its messages crossed the broker."""

    scenario: Scenario
    prices: Array
    offers: Array
    """Rounds by RUs."""
    best_round: int


def sweep_on_broker() -> Sweep:
    def refuse(damage: str) -> None:
        raise RunError(damage)

    scenario = load()
    prices: dict[int, float] = {}
    offers: dict[tuple[int, str | None], float] = {}
    with tempfile.TemporaryDirectory(prefix="commonwatt-") as folder:
        result = api.run(with_long_timeout(scenario), out=folder)
        for entry in entries(RunFolder(Path(folder)), refuse):
            match entry.message():
                case Price() as asked:
                    prices[asked.round] = to_cents(asked.prices[0][0])
                case Offer() as answer if answer.kwh:
                    offers[answer.round, entry.sender] = answer.kwh[0][0]
    rounds = range(result.summary["rounds"])
    if len(prices) < len(rounds) or len(offers) < len(rounds) * len(scenario.rus):
        raise RunError("the trace of the paper's case lacks some of its messages")
    table = np.array([[offers[round, unit.id] for unit in scenario.rus] for round in rounds])
    return Sweep(scenario, np.array([prices[round] for round in rounds]), table, result.summary["best_round"])


def figure_2() -> Section:
    prices, used = np.array([15.0, 25.0, 35.0, 45.0]), np.linspace(0, GENERATION, 101)
    curves = utility(K_MEAN, GENERATION, used, prices[:, None])
    peaks = used[curves.argmax(axis=1)]
    lines = [
        Series(f"{p:g} cents/kWh", used.tolist(), curve.tolist())
        for p, curve in zip(prices, curves, strict=True)
    ]
    best = best_response(prices, K_MEAN, GENERATION, 0.0)
    marks = Series(
        "best response (6)", best.tolist(), utility(K_MEAN, GENERATION, best, prices).tolist(), "points"
    )
    moved = (
        f"From {prices[0]:g} to {prices[-1]:g} cents/kWh, it moves from {best[0]:.2f} to {best[-1]:.2f} kWh."
    )
    return Section(
        "Fig. 2",
        "An RU's utility",
        "equation (1)",
        f"One RU with k = {K_MEAN} that generates {GENERATION} kWh, at four prices of our choosing.",
        "fig2.csv",
        [
            {"price": price, "consumption_kwh": kwh, "utility": value}
            for price, line in zip(prices.tolist(), lines, strict=True)
            for kwh, value in zip(line.x, line.y, strict=True)
        ],
        [Chart("Consumption (kWh)", "Utility (cents)", [*lines, marks])],
        claims=[Claim("The peak moves left as the price rises.", bool((np.diff(peaks) < 0).all()), moved)],
    )


def figure_4(sweep: Sweep) -> Section:
    (slot,), homes, best = slots_of(sweep.scenario), homes_of(sweep.scenario), sweep.best_round
    supply = sweep.offers.sum(axis=1)
    costs = cost(sweep.prices, supply, slot.demand, slot.retail, slot.model)
    record = np.minimum.accumulate(np.minimum(costs, slot.retail * slot.demand))
    rounds, step = list(range(len(costs))), sweep.scenario.market.step
    series = [
        Series("best so far", rounds, record.tolist()),
        Series("at the round's price", rounds, costs.tolist()),
        Series("equilibrium", [best], [float(costs[best])], "points"),
    ]
    columns = zip(rounds, sweep.prices, supply, costs, record, strict=True)
    remark = (
        f"The paper's text gives no step. We assume {step:g} cents; half the step would double the count."
    )
    return Section(
        "Fig. 4",
        "Convergence",
        SOURCES["broker"],
        f"Algorithm 1 with five RUs, k evenly spaced from {K_RANGE[0]} to {K_RANGE[1]}, demand {slot.demand:g} kWh "
        f"and retail {slot.retail:g} cents/kWh. It settles at {sweep.prices[best]:g} cents/kWh for a cost of "
        f"{costs[best]:.4f} cents. Equation (10) gives {closed_form(slot, homes.k[0], homes.generation[0]):.6f}.",
        "fig4.csv",
        [
            dict(zip(("round", "price", "supply_kwh", "cost", "best_cost"), row, strict=True))
            for row in columns
        ],
        [Chart("Iteration (rounds, from 0)", "SFC's cost (cents)", series)],
        numbers=[Number("Iteration that reaches the equilibrium", "34", best, remark=remark)],
    )


def figure_5(sweep: Sweep) -> Section:
    homes, price = homes_of(sweep.scenario), float(sweep.prices[sweep.best_round])
    k, generation, names = homes.k[0], homes.generation[0], [unit.name for unit in sweep.scenario.rus]
    chosen = generation - sweep.offers[sweep.best_round]
    changes = {
        f"{_DEVIATION:g} kWh less": -_DEVIATION,
        "equilibrium": 0.0,
        f"{_DEVIATION:g} kWh more": _DEVIATION,
    }
    less, settled, more = values = [utility(k, generation, chosen + kwh, price) for kwh in changes.values()]
    loss = float((settled - np.maximum(less, more)).min())
    labels = [f"{name} (k = {value:g})" for name, value in zip(names, k, strict=True)]
    bars = [Series(label, labels, row.tolist(), "bar") for label, row in zip(changes, values, strict=True)]
    evidence = f"Consuming {_DEVIATION:g} kWh more or less costs each RU at least {loss:.2f} cents."
    return Section(
        "Fig. 5",
        "Utility at the equilibrium",
        f"{SOURCES['broker']}; equation (1) for the deviations",
        f"What each RU of Fig. 4 gets at the settled price, and what it would get by consuming {_DEVIATION:g} kWh "
        "less or more. The paper's text does not say how far its RUs deviate.",
        "fig5.csv",
        [
            {"ru": name, "k": k[i], "choice": label, "consumption_kwh": chosen[i] + kwh, "utility": row[i]}
            for i, name in enumerate(names)
            for (label, kwh), row in zip(changes.items(), values, strict=True)
        ],
        [Chart("RU", "Utility (cents)", bars)],
        claims=[Claim("At the settled price, deviating lowers an RU's utility.", loss > 0, evidence)],
    )


def _social_costs(retail: float, size: int) -> dict[str, float]:
    scenario = alike(size, K_MEAN, {"grid.retail": retail})
    run = score(scenario, exactly(scenario)).run
    game, planned = (run["baseline_cost"] - run[key] for key in ("welfare", "centralised_welfare"))
    return {
        "retail": retail,
        "rus": size,
        "social_cost": game,
        "centralised_social_cost": planned,
        "social_cost_gap_percent": 100 * (game - planned) / abs(planned),
        **{key: run[key] for key in ("welfare", "centralised_welfare", "welfare_gap_percent")},
    }


def figure_6() -> Section:
    rows, series, numbers = [], [], []
    for retail, printed in ((60, "6.75"), (85, "7.07")):
        rows += (some := [_social_costs(retail, size) for size in SIZES])
        for scheme, key in (("game", "social_cost"), ("centralised", "centralised_social_cost")):
            series.append(Series(f"{scheme}, {retail} cents/kWh", SIZES, [row[key] / 100 for row in some]))
        gaps = [row["social_cost_gap_percent"] for row in some]
        reason = (
            "Ours is the gap in welfare, which depends on neither demand nor the number of RUs. The ratio of "
            f"social costs depends on both: here it runs from {min(gaps):.1f}% to {max(gaps):.1f}%."
        )
        gap = fmean(row["welfare_gap_percent"] for row in some)
        numbers.append(
            Number(f"Gap to the centralised scheme at {retail} cents/kWh (%)", printed, gap, reason)
        )
    return Section(
        "Fig. 6",
        "The game against a central planner",
        SOURCES["exact"],
        f"Social cost is the SFC's cost less the RUs' utility, here with k = {K_MEAN} and the demand of Fig. 4. "
        "A planner has each RU consume k/retail − 1. Welfare is Σk·ln(1 + e) + retail·supply.",
        "fig6.csv",
        rows,
        [Chart("RUs (count)", "Social cost ($)", series)],
        numbers=numbers,
    )


def theorem_2() -> Section:
    size = SIZES[0]
    (slot,) = slots_of(alike(size, K_MEAN, {}))
    acted = (np.arange(10 * K_RANGE[0], 10 * K_RANGE[1] + 1) / 10).tolist()
    settled = [exact(slot, np.array([k, *[K_MEAN] * (size - 1)]), GENERATION, 0.0) for k in acted]
    curve = [_true_utility(each.offers[0], each.price or 0.0) for each in settled]
    tried = [float(K_MEAN), acted[int(np.argmax(curve))]]
    trades = on_broker(alike(size, K_MEAN, {"time.slots": 2, "ru": _one_actor(size, tried)}))
    prices = trades.prices[:, 0].tolist()
    honest, acting = played = list(map(_true_utility, trades.offers[:, 0], prices))
    points = {"exact": (acted, [each.price for each in settled], curve), "broker": (tried, prices, played)}
    rows = [
        {"solver": solver, "acts_as_k": k, "price": price, "utility": got}
        for solver, columns in points.items()
        for k, price, got in zip(*columns, strict=True)
    ]
    evidence = (
        f"It holds once the price is fixed (Fig. 5), but not during the search. Acting as k = {tried[1]:g} moves "
        f"the price from {prices[0]:.2f} to {prices[1]:.2f}, and the RU's utility from {honest:.3f} to {acting:.3f}."
    )
    series = [Series("exact solver", acted, curve), Series("on the broker", tried, played, "points")]
    return Section(
        "Theorem 2",
        "Answering with a false k",
        f"{SOURCES['broker']} for the two points; the exact solver for the curve",
        f"Five RUs have k = {K_MEAN}. One answers every price as if it had another, and is scored with its true k.",
        "theorem2.csv",
        rows,
        [Chart("The k that the RU acts on (cents)", "Its true utility (cents)", series)],
        claims=[Claim("The scheme is strategy-proof.", acting <= honest, evidence)],
    )


def _true_utility(offer: float, price: float) -> float:
    return float(utility(K_MEAN, GENERATION, GENERATION - offer, price))


def _one_actor(size: int, acts_as_k: list[float]) -> list[dict[str, object]]:
    home = {"generation": GENERATION, "k": K_MEAN}
    return [{"name": "actor", "acts_as_k": acts_as_k, **home}, {"name": "ru", "count": size - 1, **home}]


def privacy(sweep: Sweep) -> Section:
    """Equation (6), solved for `k` and generation from two answers."""
    rounds = [sweep.best_round, sweep.best_round + 1]
    (low, high), (first, second) = sweep.prices[rounds], sweep.offers[rounds]
    k = (second - first) / (1 / low - 1 / high)
    generation = first + k / low - 1
    homes = homes_of(sweep.scenario)
    found = np.isclose(k, homes.k[0], rtol=1e-6) & np.isclose(generation, homes.generation[0], rtol=1e-6)
    columns = {
        "offer_1_kwh": first,
        "offer_2_kwh": second,
        "inferred_k": k,
        "k": homes.k[0],
        "inferred_generation_kwh": generation,
        "generation_kwh": homes.generation[0],
    }
    names = [unit.name for unit in sweep.scenario.rus]
    head = ["RU", f"Offer at {low:g} (kWh)", f"Offer at {high:g} (kWh)", "Inferred k", "True k"]
    evidence = (
        f"It is sent none, but can work it out. Two offers give the k and generation of {found.sum()} of "
        f"{len(found)} RUs, to within a millionth."
    )
    return Section(
        "Section IV",
        "What the SFC can work out",
        SOURCES["broker"],
        "Two of the rounds of Fig. 4, as the SFC received them. Away from its bounds, an RU that offers s1 at price "
        "p1 and s2 at p2 has k = (s2 − s1)/(1/p1 − 1/p2), and generates s1 + k/p1 − 1.",
        "privacy.csv",
        [{"ru": name} | {key: values[i] for key, values in columns.items()} for i, name in enumerate(names)],
        table=[
            [*head, "Inferred generation (kWh)", "True generation (kWh)"],
            *([name, *(f"{values[i]:.4f}" for values in columns.values())] for i, name in enumerate(names)),
        ],
        claims=[Claim("No private information is available at the SFC.", not found.any(), evidence)],
    )
