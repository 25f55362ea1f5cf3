"""What a party agrees to, in plain words."""

from collections.abc import Iterator

from commonwatt.joining.data import Data
from commonwatt.joining.invitation import Community
from commonwatt.live.tariff import KEYS
from commonwatt.live.trial import known_prices
from commonwatt.money import Money
from commonwatt.protocol.live.readings import Metering
from commonwatt.protocol.terms import Offers, Role, Terms
from commonwatt.scenario.tables import Market
from commonwatt.scenario.terms import search_of
from commonwatt.words import counted

_NAMES_SHOWN = 20
_OFFERS: dict[Offers, tuple[str, ...]] = {
    "blind": (
        "Blind. The SFC, the grid and the trustee find the price on secret shares, and open only",
        "that price and the total offered at it. Each checks the others: one that cheats can stop trade,",
        "but learns no more. Two of them who collude could read each home's offers.",
    ),
    "masked": (
        "Masked. The SFC sees each group's total offer at every price that it asks,",
        "from which it may work out the members' preferences, without their names.",
    ),
    "direct": (
        "Direct. The SFC and the broker see each home's own offer at every price,",
        "from which they can work out its generation and its preference.",
    ),
}
_PARTS: dict[Role, str] = {
    "ru": "You offer your surplus at each price, and invoice the grid each month.",
    "sfc": "You buy from the homes where that is cheaper than the grid.",
    "grid": "You announce the tariff to all, and pay the homes. Your request holds the mean feed-in price.",
    "trustee": "You act for the homes: you check who counts, each price and each bill. You hold no data.",
}


def terms_in_words(community: Community) -> list[tuple[str, str]]:
    terms, market, names = community.terms, community.market, list(community.names.values())
    calendar, money = terms.calendar, Money(terms.currency)
    first, end = (f"{calendar.local(slot):%Y-%m-%d %H:%M}" for slot in (0, calendar.slots))
    slots = f"{counted(calendar.slots, 'slot')} of {calendar.minutes} minutes"
    more = f", and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    offers = list(_OFFERS[market.offers])
    if market.offers == "blind":
        offers.append(f"A price wins only if at least {market.min_sellers:,} of the homes sell at it.")
        if market.min_sellers < 3:
            offers.append("With so few, a total can give away one home's offer.")
        if market.max_offer:
            offers.append(
                f"A home may offer at most {market.max_offer:g} kWh in a slot, and every bid is checked."
            )
        else:
            offers.append("There is no max_offer, so a home that offers more than it has is believed.")
    elif market.offers == "masked":
        size = min(market.group_size, len(names))
        offers.append(
            f"A group has at least {size} homes, which answer up to {market.price_budget} prices a slot."
        )
    return [
        ("Community", f"{community.name} ({terms.community})"),
        ("Period", f"{first} to {end}, {calendar.timezone}: {slots}, settled {terms.horizon:,} at a time"),
        ("Homes", f"{len(names):,}: {', '.join(names[:_NAMES_SHOWN])}{more}"),
        *(("" if line else "Offers", text) for line, text in enumerate(offers)),
        *(("" if line else "Price", text) for line, text in enumerate(_price(market, money))),
        *_timing(terms),
        ("Broker", ", ".join(map(str, community.brokers))),
    ]


def _timing(terms: Terms) -> Iterator[tuple[str, str]]:
    if terms.live:
        yield (
            "Live",
            f"Each window is negotiated {terms.lead_seconds:g} s before it starts, and a sale is firm.",
        )
        yield "", "A slot that has begun is never traded. The grid is trusted for the tariff."
        yield "Waiting", f"Up to {terms.timeout:g} s for a silent home, and without limit for the broker."
    else:
        yield (
            "Waiting",
            f"Up to {terms.startup:g} s for everyone at the start, {terms.timeout:g} s for a silent home,",
        )
        yield "", f"and {terms.outage:g} s for a lost broker."


def _price(market: Market, money: Money) -> Iterator[str]:
    most = "retail less the fee" if market.fee else "retail"
    if market.price == "mid-market":
        yield f"Agreed: halfway between feed-in and {most}. No offer can move it."
    elif not isinstance(market.price, str):
        yield f"Agreed: {money.price(market.price)}, where that lies between feed-in and {most}. No offer can move it."
    else:
        steps = f"in steps of {money.price(market.step)}"
        among = steps if search_of(market) == "sweep" else f"among {market.price_budget} prices at most"
        yield f"The cheapest for the SFC, {among}, from {money.price(market.margin)} above feed-in up to {most}."
    yield f"The SFC buys {'no more than it needs' if market.cost == 'capped' else 'all that is offered'}."
    if market.fee:
        yield f"It pays the grid a fee of {money.price(market.fee)} on that."


def _history(metering: Metering, terms: Terms) -> str:
    if not metering.earlier:
        return "None yet, so you trade nothing until your agent has measured for a day."
    days = len(metering.earlier) * terms.calendar.hours / 24
    return (
        f"{days:,.1f} days, with {sum(each.kwh for each in metering.earlier.values()) / days:,.2f} kWh a day."
    )


def data_in_words(community: Community, data: Data) -> list[tuple[str, str]]:
    own, terms = data.own, community.terms
    rows = [(community.names.get(own.party, own.party), _PARTS[community.roles[own.party]])]
    if premises := data.premises:
        for key, channels in premises.quantities.items():
            rows.append((key, " + ".join(f"{each.label} ({each.unit})" for each in channels)))
        rows.append(
            ("meter", f"{premises.address}" + ", with sensors for Home Assistant" * premises.home_assistant)
        )
    if (metering := own.inputs.metering) and own.inputs.series.keys() <= {"history_days"}:
        rows.append(("history", _history(metering, terms)))
    for key, prices in zip(KEYS, () if data.prices is None else data.prices, strict=False):
        rows.append((key, known_prices(prices, terms.calendar, Money(terms.currency))))
    for key, values in own.inputs.arrays(community.terms.calendar.slots).items():
        low, high = float(values.min()), float(values.max())
        if key in ("retail", "feed_in"):
            rows.append((key, Money(community.terms.currency).prices(low, high)))
        elif key == "history_days":
            rows.append(("forecast", f"From your last {high:g} days. You buy any shortfall from the grid."))
        elif key in ("k", "acts_as_k"):
            rows.append((key, f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}"))
        else:
            rows.append((key, f"{values.sum():,.2f} kWh in all, and at most {high:,.2f} in a slot"))
    if own.blur:
        rows.append(
            (
                "blur",
                f"{own.blur:g}. Its draw is in secrets.json: to join again, give --from or --keep-blur this folder.",
            )
        )
    if battery := own.battery:
        rows.append(("battery", f"{battery.capacity:g} kWh, {battery.power:g} kW, {battery.policy} policy"))
    return rows if own.behaviour == "honest" else [*rows, ("behaviour", own.behaviour)]
