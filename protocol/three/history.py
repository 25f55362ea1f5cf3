"""The windows that one of the three has settled, and what they mean for later ones."""

from commonwatt.protocol import books as tables
from commonwatt.protocol.bills import Periods
from commonwatt.protocol.books import CERTIFIED, CHECKS, EARLIER, EARLIER_PIN, OUTCOMES, SOLD, Books, Check
from commonwatt.protocol.calendar import month_of
from commonwatt.protocol.crypto.keys import Keys
from commonwatt.protocol.crypto.signing import is_from_before_upgrade
from commonwatt.protocol.messages import Bid, Outcome, Pin, Vote
from commonwatt.protocol.sizes import NAME_AND_REASON, ROOM, award_for, size
from commonwatt.protocol.terms import GRID, Terms


class History:
    def __init__(self, terms: Terms, keys: Keys, books: Books) -> None:
        self._terms, self._keys, self._books = terms, keys, books
        self.next = 0
        """The first slot that is not settled."""
        self.periods = Periods(terms.calendar)
        self.certified = {ru: key for _, new in CERTIFIED.scan(books) for ru, key in new.items()}
        self._checks = [check for _, check in CHECKS.scan(books)]
        self._latest: Outcome | None = None
        for first, outcome in OUTCOMES.scan(books):
            self._note(first, outcome)
        if self._latest is None:  # In version 2, only the trustee kept outcomes.
            state, orders = tables.STATE.get(books), tables.ORDERS.scan(books)
            self.next = state.next if state else sum(len(order.slots) for _, order in orders)
        self._earlier_pin = EARLIER_PIN.get(books)

    def _note(self, first: int, outcome: Outcome) -> None:
        self.next, self._latest = first + len(outcome.slots), outcome
        self.periods.add_window(first, outcome.shares if outcome.endorsements else ())

    def add(self, outcome: Outcome) -> None:
        first = self.next
        OUTCOMES.put(self._books, outcome, first)
        self._note(first, outcome)
        if outcome.checked:
            month = month_of(self._terms.calendar, first)
            self._checks.append(Check(month=month, culprits=outcome.culprits or ()))
            CHECKS.put(self._books, self._checks[-1], first)
        if self._earlier_pin and self._earlier_pin.slot <= outcome.slots[0]:
            self._earlier_pin = None
            for table in EARLIER:
                table.clear(self._books)

    def certify(self, bids: dict[str, Bid]) -> None:
        """All three have signed a pin that holds these bids, and so the keys in them."""
        if new := {ru: bid.key for ru, bid in bids.items() if bid.key and ru not in self.certified}:
            self.certified |= new
            CERTIFIED.put(self._books, new, self.next)

    @property
    def barred(self) -> list[str]:
        """The RUs that a range check has named this month."""
        month = month_of(self._terms.calendar, self.next)
        return [ru for check in self._checks if check.month == month for ru in check.culprits]

    def recall(self, first: int) -> Vote | None:
        """For a peer that has missed the end of a window, or lost it from its books."""
        if (outcome := OUTCOMES.get(self._books, first)) is None:
            return None
        words = SOLD.get(self._books, first)
        fits = len(words or "") + 2 * size(outcome.left_out, NAME_AND_REASON) <= ROOM
        return Vote(outcome=outcome, words=words if fits else None)

    # Markets that began in version 2

    @property
    def earlier_pin(self) -> Pin | None:
        """The open window's, if it was pinned before the upgrade. Its answer may have been opened."""
        pin = self._earlier_pin
        return pin if pin and pin.slot == self._terms.calendar.stamp(self.next) else None

    def stands(self, outcome: Outcome) -> bool:
        """Whether the open window was settled before the upgrade, with this outcome of the trustee's.

        The SFC can lack one such outcome, and has the pin of it if it trades. The grid can lack many.
        """
        stamps = self._terms.calendar.stamps(self._terms.window(self.next))
        columns = (outcome.prices, outcome.supply_kwh, outcome.demand_kwh, outcome.shares)
        never_upgraded = self._keys.ring.tariff or self._terms.live
        if never_upgraded or outcome.slots != stamps or {*map(len, columns)} != {len(stamps)}:
            return False
        if self._keys.me == GRID:
            can_lack = not (self._latest and self._latest.endorsements)
        else:
            can_lack = self._latest is None and (self.earlier_pin is not None or not any(outcome.prices))
        return can_lack and is_from_before_upgrade(award_for(outcome), self._keys)
