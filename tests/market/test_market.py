"""Whole markets from Python, on the embedded broker."""

import numpy as np
import pytest

import commonwatt
from commonwatt.broker.access import Account
from commonwatt.broker.embedded import embedded
from commonwatt.game.equilibrium import supply
from commonwatt.game.search import Curve, Slot, best, sweep_prices
from tests.support import community

DIRECT = {"offers": "direct", "search": "sweep", "step": 4}
BLIND = {"offers": "blind", "step": 4, "min_sellers": 1, "timeout": 60}


def mixed(seed, slots=8, rus=7, **market):
    """Bounds, a cap that binds, idle slots, negative tariffs, and a month's end."""
    rng = np.random.default_rng(seed)
    homes = [
        {
            "name": f"home-{n}",
            "generation": rng.uniform(0, 12, slots).tolist(),
            "k": {"loguniform": [10, 300]},
            "essential": {"uniform": [0, 2]},
        }
        for n in range(rus)
    ]
    return {
        "seed": seed,
        "time": {"start": "2024-01-31T20:00", "timezone": "Europe/Berlin", "slots": slots},
        "market": market,
        "grid": {
            "retail": [-3, 8, *rng.uniform(20, 60, slots - 2)],
            "feed_in": [-5, 8, -1, *[8.45] * (slots - 3)],
        },
        "sfc": {"demand": [*rng.uniform(2, 60, slots - 1), 0]},
        "ru": homes,
    }


@pytest.mark.parametrize(
    "market",
    [
        DIRECT,
        DIRECT | {"cost": "paper", "horizon": 3},
        {"offers": "direct"},
        {"group_size": 3, "horizon": 5},
        BLIND | {"horizon": 3},
    ],
    ids=["sweep", "paper cost", "direct probe", "masked probe", "blind"],
)
def test_energy_and_money_balance(tmp_path, market):
    result = commonwatt.run(commonwatt.load(mixed(1, **market)), out=tmp_path)
    for slot in result.slots:
        assert slot["bought_kwh"] + slot["grid_kwh"] == pytest.approx(
            slot["demand_kwh"] + slot["battery_kwh"]
        )
        paid = (slot["price"] or 0) * slot["bought_kwh"] + slot["retail"] * slot["grid_kwh"]
        assert slot["cost"] == pytest.approx(paid) and slot["cost"] <= slot["baseline_cost"]
    assert [slot["price"] is None for slot in result.slots] == [True, True, *[False] * 5, True]
    owed = sum((slot["price"] or 0) * slot["bought_kwh"] for slot in result.slots)
    clearing = result.summary["clearing"]
    assert sum(ru["revenue"] for ru in result.rus) == pytest.approx(owed)
    assert clearing["paid"] == pytest.approx(
        owed, abs=len(result.rus) / 2 if market.get("offers") == "blind" else 1e-3
    )
    assert sum(ru["sold_kwh"] for ru in result.rus) == pytest.approx(result.summary["bought_kwh"])
    groups = {"direct": 7, "masked": 2, "blind": 1}[market.get("offers", "masked")]
    assert (clearing["agreed"], clearing["disputed"], clearing["missing"]) == (2 * groups, [], 0)


def test_the_agents_settle_where_algorithm_1_does(tmp_path):
    scenario = commonwatt.load(mixed(2, **DIRECT))
    result = commonwatt.run(scenario, out=tmp_path)
    homes = [unit.household for unit in scenario.rus]
    for i, row in enumerate(result.slots):
        slot = Slot(scenario.demand[i], round(scenario.retail[i], 6), scenario.feed_in[i], 0.01, "capped")
        prices = sweep_prices(slot, 4)
        values = (
            np.array([getattr(home, key)[i] for home in homes]) for key in ("k", "generation", "essential")
        )
        chosen = best(slot, Curve(prices, supply(prices, *values)))
        assert (row["best_round"], row["price"]) == (chosen, None if chosen is None else prices[chosen])


def test_results_depend_on_the_seed_and_not_on_workers_or_horizon(tmp_path):
    def files(name, changes=None, **options):
        scenario = commonwatt.load(mixed(3, group_size=3), changes)
        folder = commonwatt.run(scenario, out=tmp_path / name, **options).folder
        return [(folder / file).read_bytes() for file in ("slots.csv", "rus.csv")]

    first = files("first")
    assert files("workers", workers=2, trace=False) == first
    assert files("horizon", {"market.horizon": 4}) == first
    assert files("seed", {"seed": 4}) != first


def test_the_tariff_reaches_everyone_past_its_first_block(tmp_path):
    demand = [0] * 1020 + [50] * 10
    result = commonwatt.run(commonwatt.load(community(slots=1030, demand=demand, horizon=100)), out=tmp_path)
    assert [slot["price"] for slot in result.slots[1020:]] == pytest.approx([25.584086] * 10, abs=0.01)


def test_odd_names_stay_text(tmp_path):
    names = ["Flat 1/2", "+", "#", "../../up", "Zoë.B", '=HYPERLINK("x")', 'a"\n'.strip() + ", {$x}", "'q"]
    document = community(ks=[100] * len(names)) | {"name": "../a b/#"}
    for table, name in zip(document["ru"], names, strict=True):
        table["name"] = name
    result = commonwatt.run(commonwatt.load(document), out=tmp_path / "a" / "b")
    assert [ru["name"] for ru in result.rus] == names
    assert all(ru["sold_kwh"] > 0 for ru in result.rus)
    assert len(list((result.folder / "parties").iterdir())) == len(names) + 2
    assert [path.name for path in (*tmp_path.iterdir(), *(tmp_path / "a").iterdir())] == ["a", "b"]
    assert "\"'=HYPERLINK" in (result.folder / "rus.csv").read_text(encoding="utf-8")


def test_an_exception_in_an_agent_fails_the_run(tmp_path):
    with pytest.raises(commonwatt.RunError, match="ru2 crashed: ZeroDivisionError"):
        commonwatt.run(out=tmp_path, responses={"ru2": lambda price, home: 1 / 0})
    assert not (tmp_path / "summary.json").exists()


async def test_an_existing_broker_is_used_with_a_warning_and_a_wrong_password_is_named(tmp_path, caplog):
    scenario = commonwatt.load(community())
    async with embedded([Account("me", "right", ("#",), ("#",))], tmp_path / "broker") as broker:
        with pytest.raises(commonwatt.RunError, match="wrong user or password") as caught:
            await commonwatt.run_async(
                scenario, out=tmp_path / "run", broker=broker.url.replace("//", "//me:hunter2@")
            )
        assert "hunter2" not in str(caught.value)
        result = await commonwatt.run_async(
            scenario, out=tmp_path / "run", broker=broker.url.replace("//", "//me:right@")
        )
    assert result.price == pytest.approx(25.584086, abs=0.01)
    assert "privacy between neighbours rests on that broker" in caplog.text
