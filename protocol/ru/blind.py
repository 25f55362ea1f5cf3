"""An RU in a blind market: one signed bid a window, under a mask for each pair of the three."""

import math

import numpy as np

from commonwatt.protocol.books import OWN_BIDS, SALES, SENT_BIDS, StoredBid, StoredSale
from commonwatt.protocol.crypto.pairs import OwnMasks
from commonwatt.protocol.crypto.sealing import unseal_bill
from commonwatt.protocol.crypto.sharing import Words
from commonwatt.protocol.crypto.signing import bid_digest, is_endorsed, is_from_before_upgrade
from commonwatt.protocol.machine import Out
from commonwatt.protocol.messages import Ask, Award, Bid, Message, Receipt, Relay, Reminder
from commonwatt.protocol.ru.household import Household, Whole
from commonwatt.protocol.ru.machine import Place, Refused, Ru
from commonwatt.protocol.ru.response import Responder
from commonwatt.protocol.sweep import Sweep, window_sweep
from commonwatt.protocol.terms import THREE
from commonwatt.protocol.topics import Dropped, to_base64


class BlindRu(Ru):
    """A mask is a function of slot and price, and must never cover two different values.

    So it stores each bid's digest before it sends, and sends no other for that window. The paper's response, or
    a forecast, is worked out afresh. A user's own response could answer differently each time, so its answers are
    stored too. So is every bid of a live market, which depends on the time and on the readings at hand.
    """

    def __init__(self, place: Place, household: Household, responder: Responder | None) -> None:
        super().__init__(place, household, responder)
        assert place.keys and place.terms.blind
        self._keys, self._per_kwh = place.keys, place.terms.blind.per_kwh
        self._masks: OwnMasks | None = None
        self._told_of_falling = self._told_of_max_offer = False
        self._stored = {first: bid for first, bid in OWN_BIDS.scan(place.books) if first >= self.next}
        self._answered = dict.fromkeys(self._stored, -math.inf)
        """When it last bid for each open window."""
        latest = SALES.get(place.books, self.terms.window(self.next - 1).start) if self.next else None
        self._upgraded = bool(place.keys.ring.tariff or place.terms.live or (latest and latest.billed))
        """Whether no award from before an upgrade can still come."""

    def handle(self, sender: str, message: Message, now: float) -> list[Out]:
        match message:
            case Relay(reminder=Reminder() as reminder) if sender in THREE:
                return super().handle(sender, reminder, now)
            case Relay(award=Award() as award) if is_endorsed(award, self._keys):
                return super().handle(sender, award, now)
        return super().handle(sender, message, now)

    def answer(self, question: Message, now: float) -> list[Out]:
        match question:
            case Ask():
                window = self.whole_window(question.slots)
            case Reminder() if at := self.terms.window_at(question.slot):
                just_bid = now - self._answered.get(at.start, -math.inf) < self.terms.retry / 2
                if just_bid or (question.only is not None and self.me not in question.only):
                    return []  # One bid answers all three.
                window = at
            case _:
                raise Dropped("out of turn")
        if self.schedule.is_early(window):
            raise Dropped("early")
        self._masks = self._masks or OwnMasks(self._keys, question.pairs or {})
        if (asking := self.put_off(window, question, now)) is not None:
            return asking
        sweep = self._sweep(window)
        if isinstance(question, Ask) and not _lists(question, sweep):
            raise Refused(question.slots[0], "not-the-sweep")
        in_time = self.schedule.begun(window) < len(window)
        out = self._bid(sweep, self._masks) if len(sweep.flat_prices) and in_time else []
        self._answered |= {window.start: now} if out else {}
        return out + self.ask_to_catch_up(now)

    def _sweep(self, window: range) -> Sweep:
        stored = self._stored.get(window.start)
        tariff = (stored.retail, stored.feed_in) if stored else self._tariffs.over(window)
        return window_sweep(self.terms, window, *tariff)

    def _bid(self, sweep: Sweep, masks: OwnMasks) -> list[Out]:
        first = sweep.window.start
        sent = SENT_BIDS.get(self._books, first)
        if stored := self._stored.get(first):
            energy = np.array(stored.energy, np.uint64)
        else:  # If it has sent a bid and stored no answers, those were the paper's.
            responder = None if sent else self._responder
            energy = self.energy(sweep, sweep.flat_slots, sweep.flat_prices, responder)
            if begun := self.schedule.begun(sweep.window):
                energy[sweep.flat_slots < first + begun] = 0
            if not sent:
                self._remark_on(sweep, energy)
            if responder or (self.terms.live and not sent):
                stored = StoredBid(retail=sweep.retail, feed_in=sweep.feed_in, energy=energy.tolist())
                OWN_BIDS.put(self._books, stored, first)
                self._stored[first] = stored
        words = self.words(sweep, energy)
        masks.cover(words, sweep.blocks)
        bid = Bid(
            slot=sweep.stamps[0],
            prices=sweep.digest,
            key=self._keys.verify_key,
            words=to_base64(words.tobytes()),
        )
        digest = bid_digest(self.me, bid)
        if sent is None:
            SENT_BIDS.put(self._books, digest.hex(), first)
        elif sent != digest.hex():
            raise Dropped("question that calls for a second bid")
        return [self.out(bid.model_copy(update={"signature": to_base64(self._keys.sign(digest))}))]

    def energy(self, sweep: Sweep, slots: Whole, prices: Whole, responder: Responder | None) -> Words:
        kwh = self._household.offers(slots, prices, self._outlook, responder)
        return np.minimum(np.rint(kwh * self._per_kwh), sweep.most_offer).astype(np.uint64)

    def words(self, sweep: Sweep, energy: Words) -> Words:
        """Each offer, and whether it sells."""
        words = np.empty((len(energy), 2), "<u8")
        words[:, 0], words[:, 1] = energy, energy > 0
        return words

    def _remark_on(self, sweep: Sweep, energy: Words) -> None:
        """Nobody else sees a bid, so only the home can say what is odd in it."""

        def when() -> str:
            return self.calendar.local(sweep.window.start).isoformat()

        if energy.max() == sweep.allowed and not self._told_of_max_offer:
            self._told_of_max_offer = True
            most = f"{sweep.allowed / self._per_kwh:,.6g} kWh"
            self.notice(
                f"its offers are cut to the market's max_offer of {most}, first in the window at {when()}"
            )
        elif energy.max() == sweep.most_offer < sweep.allowed:
            self.notice(
                f"its offers in the window at {when()} are cut to {sweep.most_offer / self._per_kwh:,.6g} kWh, "
                'the most that a blind search can weigh at this tariff with cost = "paper"'
            )
        if self._responder and not self._told_of_falling:
            same_slot = sweep.flat_slots[1:] == sweep.flat_slots[:-1]
            if (same_slot & (energy[1:] < energy[:-1])).any():
                self._told_of_falling = True
                self.notice(
                    f"its response offers less at a higher price, first in the window at {when()}; a blind "
                    "market takes such offers as they are, where a direct or masked one would leave them out"
                )

    def check(self, award: Award) -> None:
        super().check(award)
        if not (
            is_endorsed(award, self._keys)
            or (not self._upgraded and is_from_before_upgrade(award, self._keys))
        ):
            raise Refused(award.slots[0], "unconfirmed")

    def booked(self, window: range, sale: StoredSale) -> None:
        self._upgraded |= sale.billed
        if any(sale.offered[: self.schedule.begun(window)]):
            when = self.calendar.local(window.start).isoformat()
            self.notice(f"it has heard of its sale in the window at {when} only after that began")
        if any(sale.trouble):
            self.notice(f"in the window at {self.calendar.local(window.start).isoformat()}, {sale.trouble}")

    def acknowledge(self, receipt: Receipt) -> None:
        bill = unseal_bill(receipt.bill, receipt.month, self._keys) if receipt.bill else None
        if (own := self._invoicing.acknowledge(receipt.month, bill)) and bill and tuple(own) != tuple(bill):
            self.notice(
                f"the grid's bill for {receipt.month} is {bill.cents:,} cents for {bill.kwh:,} kWh, but its own "
                f"sales come to {own.cents:,.0f} cents for {own.kwh:,.0f} kWh"
            )

    def offered(self, window: range, prices: list[int | None]) -> list[float]:
        traded = {slot: price for slot, price in zip(window, prices, strict=True) if price is not None}
        if not traded:
            return [0.0] * len(window)
        sweep, stored = self._sweep(window), self._stored.get(window.start)
        asked = all(price in sweep.prices[slot - window.start] for slot, price in traded.items())
        unanswered = self._responder and not SENT_BIDS.get(self._books, window.start)
        if not asked or (not stored and (self.terms.live or unanswered)):
            raise Refused(sweep.stamps[0], "price-not-asked")
        if stored:
            pairs = zip(sweep.flat_slots.tolist(), sweep.flat_prices.tolist(), strict=True)
            energy = list(map(dict(zip(pairs, stored.energy, strict=True)).__getitem__, traded.items()))
        else:
            energy = self.energy(sweep, list(traded), list(traded.values()), None).tolist()
        by_slot = dict(zip(traded, energy, strict=True))
        self._answered.setdefault(
            window.start, -math.inf
        )  # It was counted, so it did bid, if perhaps before a restart.
        return [by_slot.get(slot, 0) / self._per_kwh for slot in window]

    def forget(self, window: range) -> bool:
        self._stored.pop(window.start, None)
        return self._answered.pop(window.start, None) is not None


def _lists(ask: Ask, sweep: Sweep) -> bool:
    return max(ask.sweep, default=0) < len(ask.sweeps) and ask.prices == sweep.prices
