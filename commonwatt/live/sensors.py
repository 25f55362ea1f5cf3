"""A home's price, promise and totals as sensors, which Home Assistant finds by MQTT discovery."""

import json
from hashlib import sha256
from typing import Any

from commonwatt.agents.link import Link
from commonwatt.live.journal import Journal
from commonwatt.live.premises import Listener
from commonwatt.money import Money
from commonwatt.protocol.calendar import month_ends, month_of
from commonwatt.protocol.terms import Terms

_BIRTH = "homeassistant/status"


class Sensors(Listener):
    def __init__(self, terms: Terms, party: str, name: str, journal: Journal) -> None:
        self._calendar, self._money, self._journal, self._name = (
            terms.calendar,
            Money(terms.currency),
            journal,
            name,
        )
        # Without the community's random end, so that the next period's agent serves the same sensors.
        self._id = sha256(f"{terms.community.rpartition('-')[0]}/{party}".encode()).hexdigest()[:12]
        self._root = f"commonwatt-home/{self._id}"
        self._status = f"{self._root}/status"
        self.topics, self.will = (_BIRTH, self._status), (self._status, b"offline")
        self._link: Link | None = None
        self._sent: dict[str, str] = {}
        self._shown: object = None

    def _config(self) -> dict[str, Any]:
        currency = self._money.currency
        price = {"unit_of_measurement": f"{currency or 'cents'}/kWh", "state_class": "measurement"}
        energy = {"device_class": "energy", "unit_of_measurement": "kWh", "suggested_display_precision": 3}
        money = {
            **({"device_class": "monetary"} if currency else {}),
            "unit_of_measurement": currency or "cents",
            "state_class": "total",
            "value_template": "{{ value_json.value }}",
            "last_reset_value_template": "{{ value_json.since }}",
        }
        sensors: dict[str, dict[str, Any]] = {
            "price": {"name": "Price now", **price},
            "next_price": {"name": "Price next", **price},
            "promised": {"name": "Promised now", **energy},
            "revenue": {"name": "Revenue this month", **money},
            "shortfall": {"name": "Shortfall this month", "state_class": "total_increasing", **energy},
        }
        for key, sensor in sensors.items():
            sensor |= {
                "p": "sensor",
                "unique_id": f"commonwatt_{self._id}_{key}",
                "state_topic": f"{self._root}/{key}",
            }
        return {
            "dev": {"ids": [f"commonwatt_{self._id}"], "name": f"Commonwatt {self._name}"},
            "o": {"name": "commonwatt"},
            "availability_topic": self._status,
            "cmps": sensors,
        }

    def _states(self, slot: int) -> dict[str, str]:
        """Home Assistant reads `None` as unknown."""
        calendar, journal, cents = self._calendar, self._journal, self._money.cents
        now, following = journal.promise(slot), journal.promise(slot + 1)
        month, (months, ends) = (
            month_of(calendar, min(max(slot, 0), calendar.slots - 1)),
            month_ends(calendar),
        )
        since = calendar.local((0, *ends)[months.index(month)]).isoformat()
        return {
            "price": str(now.price and round(now.price / cents, 8)),
            "next_price": str(following.price and round(following.price / cents, 8)),
            "promised": f"{now.kwh:.6f}",
            "revenue": json.dumps({"value": round(journal.revenue[month] / cents, 6), "since": since}),
            "shortfall": f"{journal.shortfall[month]:.6f}",
        }

    def connected(self, link: Link, time: float) -> None:
        self._link, self._sent, self._shown = link, {}, None
        link.publish(
            f"homeassistant/device/commonwatt_{self._id}/config", json.dumps(self._config()).encode(), True
        )
        link.publish(self._status, b"online", retain=True)

    def hear(self, time: float, topic: str, payload: bytes, retained: bool) -> None:
        """Home Assistant has started, or the last period's agent has left."""
        if self._link and not retained and (topic, payload) in ((_BIRTH, b"online"), self.will):
            self.connected(self._link, time)

    def tick(self, time: float) -> None:
        calendar, journal = self._calendar, self._journal
        slot = int((time - calendar.start) // calendar.seconds)
        shown = slot, journal.next, sum(journal.shortfall.values())
        if self._link is None or shown == self._shown:
            return
        self._shown = shown
        for key, state in self._states(slot).items():
            if self._sent.get(key) != state:
                self._sent[key] = state
                self._link.publish(f"{self._root}/{key}", state.encode(), retain=True)

    def disconnected(self, time: float) -> None:
        if self._link:
            self._link.publish(self._status, b"offline", retain=True)
        self._link = None
