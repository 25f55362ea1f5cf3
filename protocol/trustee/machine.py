"""The trustee's own part. Its phases are those of its seat, in `three/seat.py`, which all three share.

It also passes on awards to a home that the SFC keeps them from, and in a live market to all.
"""

from commonwatt.protocol.books import CLOSED, OUTCOMES, Books
from commonwatt.protocol.catchup import CatchUp
from commonwatt.protocol.machine import Follower, Out
from commonwatt.protocol.messages import Message, Relay, Status, Tariff
from commonwatt.protocol.sizes import award_for
from commonwatt.protocol.terms import TRUSTEE, Terms
from commonwatt.protocol.three.seat import Seat
from commonwatt.protocol.topics import Dropped


class Trustee(Follower):
    def __init__(self, terms: Terms, seat: Seat, books: Books) -> None:
        super().__init__(TRUSTEE, terms)
        self._seat, self._books, self._rus = seat, books, set(seat.rus)
        self.next = seat.history.next
        self._catch_up = CatchUp(terms, self._award)
        self._stuck: dict[str, tuple[int, float]] = {}
        """For each home that is behind: the award that it lacks, and since when."""

    @property
    def done(self) -> bool:
        """Until the SFC says that it is closing, the others may need it again."""
        return self.next == self.calendar.slots and bool(CLOSED.get(self._books))

    def follow(self, now: float) -> list[Out]:
        """In a live market, a trade must reach the homes in time, even if the SFC is slow or gone."""
        self.next, before = self._seat.history.next, self.next
        window = self.terms.window(self.next - 1)
        if not self.terms.live or self.next == before or self.schedule.begun(window) == len(window):
            return []
        relay = self._award("", window.start)
        return [self.out(relay)] if relay.award and any(relay.award.prices) else []

    def repeat(self, now: float) -> list[Out]:
        self._seat.market_is_at(self.known, now)
        if self.known == self.next == self.calendar.slots and not self.done:
            CLOSED.put(self._books, True)
        return []

    def handle(self, sender: str, message: Message, now: float) -> list[Out]:
        if not isinstance(message, Status | Tariff):
            raise Dropped("out of turn")
        if isinstance(message, Status) and sender in self._rus and message.tariff is None and message.next:
            return self._pass_on(sender, message.next, now)
        return []

    def _pass_on(self, ru: str, lacks: int, now: float) -> list[Out]:
        if lacks >= self.calendar.stamp(self.next):
            return []
        if ru not in self._stuck or self._stuck[ru][0] != lacks:
            self._stuck[ru] = lacks, now
        if now - self._stuck[ru][1] < self.terms.timeout / 2:
            return []
        late, _ = self._catch_up.serve(ru, lacks, self.next, now)
        return [self.out(relay) for relay in late if relay.award and relay.award.endorsements]

    def _award(self, party: str, first: int) -> Relay:
        outcome = OUTCOMES.get(self._books, first)
        assert outcome
        return Relay(award=award_for(outcome))
