"""Responses that learn, or that answer in arrays: in memory, on a broker, and under faults."""

import threading
import traceback

import numpy as np
import pytest

import commonwatt
from commonwatt.protocol.ru.response import Responder
from commonwatt.scenario.faults import Faults
from tests.support import community
from tests.support.bench import Bench, Cast
from tests.support.twins import Curved, Learner

KINDS = ("direct", "masked", "blind")


@pytest.fixture(params=["simulate", "run"])
def settle(request, tmp_path):
    if request.param == "simulate":
        return commonwatt.simulate
    return lambda scenario, responses: commonwatt.run(
        scenario, out=tmp_path, trace=False, responses=responses
    )


class Diary:
    """Answers as the paper's home does, and notes the hour of each question and sale."""

    def __init__(self):
        self.events, self.sales, self.threads = [], [], set()

    def __call__(self, price, home):
        if self.events[-1:] != [("asked", home.start.hour)]:
            self.events.append(("asked", home.start.hour))
        return home.generation - min(max(home.k / price - 1, home.essential), home.generation)

    def settled(self, sale):
        self.events.append(("told", sale.start.hour))
        self.sales.append(sale)
        self.threads.add(threading.current_thread())


def assert_told_in_time(diary, slots, horizon):
    told = 0
    for event, hour in diary.events:
        assert told == (hour if event == "told" else hour - hour % horizon)
        told += event == "told"
    assert told == slots


@pytest.mark.parametrize("offers", KINDS)
def test_each_sale_is_told_in_order_before_the_next_window(settle, offers):
    diary, document = Diary(), community(slots=5, offers=offers, horizon=2, timeout=120)
    result = settle(commonwatt.load(document, {"sfc.demand": [50, 10, 0, 0, 50]}), responses={"ru1": diary})
    assert_told_in_time(diary, 5, 2)
    whole, part, idle, *_ = diary.sales
    assert [sale.price for sale in diary.sales] == [row["price"] for row in result.slots]
    assert whole.sold_kwh == whole.offered_kwh == pytest.approx(11 - 90 / whole.price, abs=1e-6)
    assert part.sold_kwh <= part.offered_kwh and part.revenue == pytest.approx(part.price * part.sold_kwh)
    assert (idle.price, idle.offered_kwh, idle.sold_kwh, idle.revenue, idle.gain) == (None, 0, 0, 0, 0)
    for field in ("sold_kwh", "revenue", "gain"):
        assert sum(getattr(sale, field) for sale in diary.sales) == pytest.approx(result.rus[0][field])


@pytest.mark.parametrize("offers", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_lost_and_overtaken_awards_and_crashes_do_not_change_what_is_learned(offers, seed):
    scenario = commonwatt.load(community(slots=8, offers=offers, timeout=60))
    diary, calm = Diary(), Diary()
    commonwatt.simulate(scenario, responses={"ru1": calm})
    faults = Faults(seed=seed, loss=0.1, duplicate=0.1, reorder=0.3, delay=0.2)
    bench = Bench(Cast(scenario), faults, {"ru1": Responder(diary)}.get)
    bench.before_step = lambda party: (0.1, None) if party == "ru1" and bench.steps[party] % 13 == 0 else None
    bench.run()
    assert bench.crashes and not any(row["degraded"] for row in bench.slots)
    assert diary.sales == calm.sales
    told = 0
    for event, hour in diary.events:
        assert hour <= told, "it was asked before it was told of the slots before"
        told += event == "told"


def test_a_resumed_run_tells_a_new_object_of_the_slots_that_were_settled(tmp_path):
    class Stops(Learner):
        def __call__(self, price, home):
            assert home.start.hour < 3
            return super().__call__(price, home)

    scenario = commonwatt.load(community(slots=6, offers="blind", timeout=120))
    with pytest.raises(commonwatt.RunError, match="AssertionError"):
        commonwatt.run(scenario, out=tmp_path, responses={"ru1": Stops()})
    resumed, unbroken = Learner(), Learner()
    result = commonwatt.run(scenario, out=tmp_path, responses={"ru1": resumed}, resume=True)
    assert result.slots == commonwatt.simulate(scenario, responses={"ru1": unbroken}).slots
    assert resumed.sales == unbroken.sales


async def test_beside_a_loop_every_method_runs_on_the_callers_thread(tmp_path):
    diary, curved = Diary(), Curved()
    scenario = commonwatt.load(community(slots=2, offers="blind", timeout=120))
    result = await commonwatt.run_async(scenario, out=tmp_path, responses={"ru1": diary, "ru2": curved})
    assert diary.threads == {threading.current_thread()} and len(curved.sales) == 2
    assert result.slots == commonwatt.simulate(scenario, responses={"ru1": Diary(), "ru2": Curved()}).slots


def test_an_object_with_only_a_curve_is_asked_once_a_slot(settle):
    class Best:
        def __init__(self):
            self.sizes, self.settled = [], "its own data, which is not called"

        def offer_curve(self, prices, home):
            self.sizes.append(len(prices))
            prices /= home.k  # The array is its own.
            return home.generation - np.clip(1 / prices - 1, home.essential, home.generation)

    best = Best()
    result = settle(commonwatt.load(community(slots=2, offers="blind", timeout=120)), responses={"ru1": best})
    assert best.sizes == [104, 104]
    assert result.cost == pytest.approx(2 * 1914.2883)


def curve(answer):
    return type("Curve", (), {"offer_curve": lambda self, prices, home: answer})()


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (lambda price, home: 11, "offered 11 kWh at price 8.46"),
        (lambda price, home: None, r"gave \[None, .* must give a number"),
        (curve(np.nan), "offered nan kWh"),
        (curve([1, 2]), r"gave \[1, 2\] for the prices \[8.46, 8.95, "),
        (curve(None), "gave None"),
    ],
)
def test_an_impossible_offer_names_the_home_and_the_slot(settle, response, message):
    with pytest.raises(commonwatt.RunError, match=f"ru2: the response function {message}") as caught:
        settle(commonwatt.load(community(offers="blind")), responses={"ru2": response})
    assert "2024-01-01T00:00:00" in str(caught.value)


@pytest.mark.parametrize(
    ("responses", "message"),
    [
        ({"nobody": Diary()}, "no RU of ours named 'nobody'"),
        ({"ru1": 3}, "needs a function"),
        ({"ru1": Diary}, r"give it an object, Diary\(\)"),
        (Diary(), "should map the names"),
    ],
)
def test_what_is_no_response_is_refused(settle, responses, message):
    with pytest.raises(commonwatt.InputError, match=message):
        settle(None, responses=responses)


@pytest.mark.parametrize("method", ["__call__", "offer_curve", "settled"])
def test_an_exception_in_a_response_keeps_its_traceback(settle, method):
    def my_method(*_):
        raise OSError("mine")

    with pytest.raises((OSError, commonwatt.RunError), match="mine") as caught:
        settle(commonwatt.load(community()), responses={"ru1": type("Mine", (Diary,), {method: my_method})()})
    own = caught.value if settle is commonwatt.simulate else caught.value.__cause__
    assert type(own) is OSError and traceback.extract_tb(own.__traceback__)[-1].name == "my_method"


def test_the_audit_scores_colluders_on_what_a_response_really_offered(tmp_path):
    scenario = commonwatt.load(community(slots=3, offers="blind", horizon=2, timeout=120))
    responses = {"plain": None, "same": {"ru3": Diary()}, "flat": {"ru3": lambda price, home: 2}}
    plain, same, flat = (
        commonwatt.run(scenario, out=tmp_path / name, responses=own).audit()["pairs"]
        for name, own in responses.items()
    )
    assert same == plain and plain["sfc+trustee"]["unattributed"] >= 0.6
    assert flat["sfc+trustee"]["unattributed"] == pytest.approx(plain["sfc+trustee"]["unattributed"] - 0.2)
    (tmp_path / "same/parties/ru3/store.sqlite").unlink()
    assert commonwatt.read_run(tmp_path / "same").audit()["pairs"] == {}
