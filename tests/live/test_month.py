"""Five weeks of a live market's machines and meters, in simulated time, with everything going wrong once."""

import numpy as np
import pytest

from commonwatt.live.meter import METER, Meter
from commonwatt.live.settings import Channel
from commonwatt.protocol import books as tables
from commonwatt.protocol.sfc import machine as sfc_machine
from commonwatt.protocol.terms import GRID
from tests.support.live import THREE, LiveBench, LiveCast, bills_and_sales, lane

HOUR, DAY, PER_DAY = 3600, 86_400, 12
SLOT, SLOTS = DAY // PER_DAY, 37 * PER_DAY
HOMES = ["ru1", "ru2", "ru3", "ru4"]
SUN = [0, 0, 0, 1, 4, 7, 8, 5, 2, 0, 0, 0]


class Month(LiveBench):
    """Each home's counter speaks once an hour, to a meter that is lost with the home's process."""

    def __init__(self):
        # Morocco changes its clocks on 10 March and on 14 April.
        document = lane(SLOTS, SLOT // 60, "2024-03-09T00:00:00", "Africa/Casablanca", lead=3000, timeout=700)
        super().__init__(LiveCast(document, HOMES), -HOUR)
        weather = np.random.default_rng(1).uniform(0.4, 1, (4, 37, 1))
        self.exports = dict(zip(HOMES, (weather * SUN).reshape(4, -1).round(3), strict=True))
        self.meters, self.dead = {}, set()
        for hour in range(SLOTS * 2 + 1):
            self.at(hour * HOUR, self.count, hour)

    def boot(self, party):
        super().boot(party)
        if party in HOMES:
            channels = {"export": (Channel("meter", None, "kWh"),)}
            self.meters[party] = Meter(channels, self.calendar, self.calendar.start + self.now)
            self.meters[party].restore(METER.get(self.books[party]))

    def count(self, hour):
        time = self.calendar.start + self.now
        for ru in (self.machines.keys() & HOMES) - self.dead:
            meter, total = self.meters[ru], 5000 + np.repeat(self.exports[ru] / 2, 2)[:hour].sum()
            meter.hear(time, "meter", b"%.4f" % total)
            for slot, reading in meter.readings(time):
                if reading:
                    self.cast.equipment[ru].readings.add(slot, reading)
            METER.put(self.books[ru], meter.state())


def played():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            sfc_machine, "_LONGEST_SILENCE", 4 * HOUR
        )  # Or most of the time would go on signs of life.
        bench = Month()
        bench.at(6 * DAY + 1, bench.dead.add, "ru1")
        bench.at(8 * DAY - 1, bench.dead.clear)
        bench.at(10 * DAY + 1, bench.crash, "ru2", 3 * DAY - 2)
        whole = bench.cast.tariff
        bench.cast.tariff = np.where(np.arange(SLOTS) < 15 * PER_DAY + 4, whole, np.nan)
        bench.at(15 * DAY + 5 * SLOT + 1, bench.tell_grid, whole)
        bench.at(18 * DAY + 5 * SLOT - 3000 + 0.008, bench.outage, HOUR)
        for day, party in enumerate(
            [*THREE, *HOMES], 20
        ):  # Each in the middle of a window, and again for longer.
            bench.at(day * DAY + 5 * SLOT - 3000 + 0.006, bench.crash, party, 60)
            bench.at((day + 7) * DAY + 6 * SLOT - 3000 + 0.012, bench.crash, party, HOUR)
        return bench.run(most_events=2_000_000)


def test_a_month_with_every_fault():
    month = played()
    assert len({month.calendar.local(slot).utcoffset() for slot in (0, SLOTS // 2)}) == 2
    assert month.calendar.local(0).utcoffset() == month.calendar.local(SLOTS).utcoffset()
    assert month.complete and month.crashes == 15
    assert month.late_awards() == [] and month.masks_used_twice() == 0
    billed, sold, periods = bills_and_sales(month.books[GRID], {ru: month.books[ru] for ru in HOMES})
    assert periods == 2 and min(billed.values()) > 3000 and billed == pytest.approx(sold, abs=1)
    assert not month.noticed("bill for|differs|impossible|check failed|backwards")

    missed = {divmod(slot, PER_DAY): why for slot, why in enumerate(month.missed) if why}
    late = dict.fromkeys([(18, 5), (27, 6), (28, 6), (29, 6)], "late")
    assert missed == {(15, 4): "no tariff", (15, 5): "no tariff"} | late
    sunny = [slot for slot in range(PER_DAY, SLOTS) if SUN[slot % PER_DAY]]
    assert {divmod(slot, PER_DAY) for slot in sunny if not month.traded[slot]} == missed.keys()
    assert not any(month.traded[slot] for slot in range(SLOTS) if not SUN[slot % PER_DAY])
    away = [slot // PER_DAY for slot, row in enumerate(month.slots) if "ru2" in row["left_out"]]
    assert set(away) == {10, 11, 12, 13} and len(away) == 3 * PER_DAY

    for ru, gap in {"ru1": range(6, 8), "ru2": range(10, 13)}.items():
        readings = dict(tables.READINGS.scan(month.books[ru]))
        assert {slot // PER_DAY for slot, each in readings.items() if each.estimated} == set(gap)
        assert sum(each.kwh for each in readings.values()) == pytest.approx(month.exports[ru].sum())
