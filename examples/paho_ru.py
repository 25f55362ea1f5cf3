"""An RU in plain paho-mqtt, for a market with direct offers. It imports nothing of Commonwatt's.

    commonwatt run examples/paho_ru.toml --out runs/paho &
    python examples/paho_ru.py runs/paho/parties/ru5

It needs paho-mqtt 2, and cryptography 47 to seal its invoices. docs/asyncapi.json describes every message.
Unlike Commonwatt's own RU it trusts the SFC, and keeps no books: after a restart it asks for all awards again.
"""

import argparse
import json
import struct
import sys
import time
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import paho.mqtt.client as mqtt
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from paho.mqtt.enums import CallbackAPIVersion

PER_CENT = 1_000_000
SEALING = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)


class Home:
    def __init__(self, client: mqtt.Client, party: dict[str, Any], k: float, generation: float) -> None:
        self.client, self.k, self.generation = client, k, generation
        self.id, self.setup = party["id"], party["setup"]
        self.community, calendar = party["terms"]["community"], party["terms"]["calendar"]
        self.prefix = f"commonwatt/{self.community}/"
        self.zone, self.step = ZoneInfo(calendar["timezone"]), 60 * calendar["minutes"]
        self.next = calendar["start"]  # The first slot that it has no award for.
        self.end = self.next + self.step * calendar["slots"]
        self.unpaid: dict[str, tuple[float, float]] = {}  # kWh and cents, for each month without a receipt.

    def offer(self, price: int) -> float:
        """The kWh to sell at a price: what is left after the best consumption. Put your own rule here."""
        consumption = min(max(self.k / (price / PER_CENT) - 1, 0), self.generation)
        return self.generation - consumption

    def send(self, kind: str, **fields: Any) -> None:
        self.client.publish(f"{self.prefix}{kind}/{self.id}", json.dumps({"v": 1, **fields}))

    def on_connect(self, client: mqtt.Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            sys.exit(f"the broker refused the connection: {reason}")
        client.subscribe(
            [(self.prefix + topic, 0) for topic in ("call", "price", "award", f"receipt/{self.id}")]
        )
        self.report()

    def on_message(self, client: mqtt.Client, _: Any, received: mqtt.MQTTMessage) -> None:
        kind, message = received.topic.split("/")[2], json.loads(received.payload)
        if received.retain or self.id not in message.get("only", [self.id]):
            return
        if kind == "price":
            kwh = [[self.offer(price) for price in prices] for prices in message["prices"]]
            self.send("offer", slot=message["slots"][0], round=message["round"], kwh=kwh)
        elif kind == "award":
            self.book(message)
        elif kind == "receipt":
            if total := self.unpaid.pop(message["month"], None):
                print(f"{message['month']}: sold {total[0]:.6f} kWh for {total[1]:.4f} cents")
            self.report()
        elif message["phase"] == "closed":
            client.disconnect()
        else:
            self.report()

    def book(self, award: dict[str, Any]) -> None:
        if award["slots"][0] > self.next:
            self.report()  # It has missed some, which the SFC will send again.
        if award["slots"][0] != self.next:
            return
        for price, share, absent in zip(award["prices"], award["shares"], award["absent"], strict=True):
            kwh, cents = self.unpaid.get(self.month(self.next), (0.0, 0.0))
            if price is not None and self.setup["group"] not in absent:
                sold = share * self.offer(price)
                kwh, cents = kwh + sold, cents + sold * price / PER_CENT
            self.unpaid[self.month(self.next)] = kwh, cents
            self.next += self.step

    def month(self, slot: int) -> str:
        return f"{datetime.fromtimestamp(slot, self.zone):%Y-%m}"

    def report(self) -> None:
        """Invoice the grid for each month that is over, and tell the SFC how far this RU has got."""
        grid_key = X25519PublicKey.from_public_bytes(bytes.fromhex(self.setup["grid_key"]))
        for month, total in self.unpaid.items():
            if self.next == self.end or month < self.month(self.next):
                context = f"commonwatt invoice v1/{self.community}/{self.id}/{month}".encode()
                sealed = SEALING.encrypt(struct.pack(">dd", *total), grid_key, info=context)
                self.send("invoice", month=month, sealed=sealed.hex())
        self.send(
            "status", state="done" if self.next == self.end and not self.unpaid else "ready", next=self.next
        )


def main() -> None:
    parser = argparse.ArgumentParser(description="Join a direct market as the RU whose folder is given.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--k", type=float, default=150, help="how much it values its own consumption")
    parser.add_argument("--generation", type=float, default=10, help="kWh in each slot")
    arguments = parser.parse_args()
    folder = arguments.folder
    if not (folder / "brokers.txt").exists():
        print(f"Waiting for {folder / 'brokers.txt'}", file=sys.stderr)
    while not (folder / "brokers.txt").exists():
        time.sleep(0.1)
    party, secrets = (json.loads((folder / name).read_bytes()) for name in ("party.json", "secrets.json"))
    broker = urlsplit((folder / "brokers.txt").read_text().split()[0])

    client = mqtt.Client(CallbackAPIVersion.VERSION2, client_id=secrets["client_id"])
    home = Home(client, party, arguments.k, arguments.generation)
    client.on_connect, client.on_message = home.on_connect, home.on_message
    client.on_connect_fail = lambda *_: print(f"Cannot connect to {broker.geturl()} yet", file=sys.stderr)
    client.username_pw_set(home.id, secrets["password"])
    client.will_set(f"{home.prefix}status/{home.id}", json.dumps({"v": 1, "state": "gone"}))
    if broker.scheme == "mqtts":
        client.tls_set(str(folder / "ca.pem") if (folder / "ca.pem").exists() else None)
    client.reconnect_delay_set(1, 2)
    client.connect_async(str(broker.hostname), broker.port or 1883)
    client.loop_forever(retry_first_connection=True)


if __name__ == "__main__":
    main()
