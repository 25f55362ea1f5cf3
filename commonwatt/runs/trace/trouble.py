"""What went wrong, as far as the order of messages shows it."""

from collections import defaultdict
from typing import NamedTuple

from commonwatt.protocol import messages as m
from commonwatt.runs.folder import Manifest


class Trouble(NamedTuple):
    label: str
    why: str
    parties: tuple[str, ...] = ()
    """Those whose reply is missing."""


class Watcher:
    """Is shown messages in order, from the start of the window at `slot` or from anywhere in it."""

    def __init__(self, manifest: Manifest, slot: int) -> None:
        calendar, self._groups = manifest.terms.calendar, manifest.sfc.groups
        self._from, self._end = calendar.stamp(slot), calendar.stamp(calendar.slots)
        self._answered: defaultdict[tuple[int, int], set[str]] = defaultdict(set)
        self._asked: list[tuple[int, int]] = []
        self._retried: set[tuple[int, int]] = set()
        self._left_out: set[str] = set()
        self._gone: set[str] = set()
        self._first: dict[tuple[str, int], m.Message] = {}
        self._pin: m.Pin | None = None
        self._trading = set(manifest.roles) if slot else set()
        """Parties with no roll call to answer, so that `ready` is news."""

    def see(self, sender: str | None, message: m.Message | None) -> Trouble | None:
        if sender is None or message is None:
            return Trouble("malformed", "No party accepts this message.")
        if isinstance(message, m.Status):
            return self._status(sender, message)
        if not isinstance(message, m.Pairs):  # Those come before a party's first status.
            self._trading.add(sender)
        match message:
            case m.Call() if not message.is_sign_of_life:
                self._trading.clear()
            case m.Price():
                return self._question((message.slots[0], message.round), bool(message.retry))
            case m.Ask() if self._first.setdefault(("ask", message.slots[0]), message) != message:
                return Trouble(
                    "changed", "The SFC asks other prices than before. RUs answer only the tariff's sweep."
                )
            case m.Ask():
                return self._question((message.slots[0], 0), False)
            case m.Offer():
                return self._offer(sender, (message.slot, message.round))
            case m.Bid():
                return self._offer(sender, (message.slot, 0))
            case m.Relay(reminder=m.Reminder() as passed) | m.Relay(award=m.Award() as passed):
                return self.see(sender, passed)
            case m.Reminder():
                self._retried.add((message.slot, 0))
                return Trouble("reminder", f"Some bids are overdue, so the {sender} asks for them.")
            case m.Demand() if self._first.setdefault(("demand", message.slot), message) != message:
                return Trouble("changed", "The SFC has declared another demand. The others keep the first.")
            case m.Checked(passed=False):
                return Trouble(
                    "check failed", "One of the three did not follow the protocol. Nothing is opened."
                )
            case m.Share(step=0) if message.attempt and self._pin and self._pin.bids:
                return self._new_attempt(message)
            case m.Vote(pin=m.Pin() as pin):
                return self._other_pin(pin)
            case m.Vote(outcome=m.Outcome() as outcome):
                return self.see(sender, outcome)
            case m.Pin() if differs := self._other_pin(message):
                return differs
            case m.Pin():
                return self._pinned(message)
            case m.Stall():
                return Trouble(
                    "stalled", "One of the three has waited too long for the others, or has restarted."
                )
            case m.Receipt() if message.lacks:
                return Trouble("reminder", "An invoice is overdue, so the grid asks for it.")
            case m.Refusal():
                return Trouble("refused", "The SFC's message broke a rule that this RU enforces.")
            case m.Search() if message.left_out:
                return self._leave_out(message)
            case m.Award() | m.Order() | m.Outcome() if message.slots[0] < self._from:
                return Trouble("catch-up", "An earlier settlement, sent again for a party that missed it.")
            case m.Outcome():
                return self._outcome(message)
            case m.Award() if message.ever_absent:
                return Trouble("degraded", "The slot was settled without some RUs.")
        return None

    def _status(self, sender: str, status: m.Status) -> Trouble | None:
        if status.state == "gone":
            self._gone.add(sender)
            if status.until is not None:
                return Trouble("away", "A planned absence.")
            return Trouble("gone", "Its last will: the broker says that the connection has ended.")
        if sender in self._gone:
            self._gone.remove(sender)
            return Trouble("reconnected", "Its first word since it went.")
        if status.state == "done" or status.tariff is not None or status.beat is not None or status.billing:
            return None
        if sender not in self._trading or status.next == self._end:
            return None
        if status.next is not None and status.next < self._from:
            return Trouble("behind", "It has reconnected or missed a settlement, and asks for what it lacks.")
        return Trouble(
            "back", "Nobody asked for this status: it has reconnected, or wants to be counted again."
        )

    def _question(self, question: tuple[int, int], retry: bool) -> Trouble | None:
        if retry:
            self._retried.add(question)
            return Trouble("retry", "A reply is overdue, so the SFC asks again.")
        if question in self._asked:
            return Trouble(
                "repeat", "The same question again, as after the SFC has reconnected or restarted."
            )
        self._asked.append(question)
        return None

    def _offer(self, sender: str, question: tuple[int, int]) -> Trouble | None:
        if sender in self._answered[question]:
            return Trouble("repeat", "It has answered these prices before. One answer counts.")
        self._answered[question].add(sender)
        # Order alone proves little: the observer may get an offer just after the SFC has acted on it.
        if question[0] < self._from:
            return Trouble("too late", "It answers a slot that is already settled.")
        if sender in self._left_out:
            return Trouble("not counted", "It, or its group, has already been left out of this slot.")
        if question in self._retried:
            return Trouble("late", "It came after it had been asked for again.")
        return None

    def _new_attempt(self, share: m.Share) -> Trouble | None:
        if self._first.setdefault((f"attempt {share.attempt} {share.month}", share.slot), share) is not share:
            return None
        return Trouble("new attempt", "A check failed, or one of the three lost its place. They begin again.")

    def _other_pin(self, pin: m.Pin) -> Trouble | None:
        if pin.bids is None or self._first.setdefault(("pin", pin.slot), pin) == pin:
            return None
        return Trouble("check failed", "The three have signed different pins, so nothing is computed.")

    def _outcome(self, outcome: m.Outcome) -> Trouble | None:
        first = self._first.setdefault(("outcome", outcome.slots[0]), outcome)
        if outcome.void:
            return Trouble("check failed", "The window is given up, and has no trade.")
        if isinstance(first, m.Outcome) and first.prices != outcome.prices:
            return Trouble("differs", "Two outcomes are signed. Only one that all three sign counts.")
        if outcome.checked and outcome.endorsements and first is outcome:
            return Trouble(
                "range check", "The three opened one bit for each RU: whether its bid is in range."
            )
        return None

    def _pinned(self, pin: m.Pin) -> Trouble | None:
        """In version 2, each attempt and each range check had a pin of its own."""
        last = self._pin
        if pin.slot < self._from or (last and (pin.slot, pin.attempt) <= (last.slot, last.attempt)):
            return Trouble("repeat", "The same pin again, for a party that may have missed it.")
        self._pin = pin
        self._left_out.update(pin.left_out)
        if last and (pin.slot, pin.stage) == (last.slot, last.stage):
            return Trouble(
                "new attempt", "One of the three lost its place. They begin again, on the same pins."
            )
        if pin.stage == "check" and pin.bids is None:
            return Trouble("range check", "The three open one bit for each RU: whether its bid is in range.")
        silent = tuple(ru for ru, why in pin.left_out.items() if why == "silent")
        if silent and pin.stage != "second-search":
            return Trouble("missing", "A bid never came. The three go on without that RU alone.", silent)
        return Trouble("left out", "The three go on without them.") if pin.left_out else None

    def _leave_out(self, search: m.Search) -> Trouble:
        members = [ru for group in search.left_out for ru in self._groups.get(group, ())]
        self._left_out.update(members)
        silent = [group for group, why in search.left_out.items() if why == "silent"]
        if not silent:
            return Trouble("left out", "The SFC goes on without them, and works out earlier costs anew.")
        missing: tuple[str, ...] = ()
        if self._asked:  # Otherwise some replies came before the first message that was shown.
            heard = self._answered[self._asked[-1]]
            missing = tuple(ru for group in silent for ru in self._groups.get(group, ()) if ru not in heard)
        return Trouble(
            "missing", "A reply never came. The SFC goes on without that RU, or its whole group.", missing
        )
