"""Units of energy, power and price, and how headings spell them."""

import re
from dataclasses import dataclass
from typing import Literal

from commonwatt.errors import InputError
from commonwatt.series.text import plain, quote

Measure = Literal["energy", "power", "price", "other"]


@dataclass(frozen=True)
class Unit:
    name: str
    measure: Measure
    factor: float  # to kWh, kW or cents per kWh


KWH = Unit("kWh", "energy", 1.0)
CENTS = Unit("c/kWh", "price", 1.0)
NO_UNIT = Unit("", "other", 1.0)

_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6}
_MINOR = (
    r"c[€$]|(?:eur|euro|us|€|\$)[ -]?(?:cents?|ct|c)|cents?|cts?|pence|(?-i:GBp)|gbx|[öøo]re|rp|gr|snt|[¢pc]"
)
_MAJOR = (
    r"[a-z]{0,2}\$|[€£¥₹]|euros?|dollars?|pounds?|kr|zł|kč"
    r"|eur|usd|gbp|aud|nzd|cad|chf|sek|nok|dkk|pln|czk|huf|ron|bgn|jpy|cny|inr|krw|zar|brl|mxn|sgd|hkd"
)
_MONEY = rf"(?<![^\W\d])(?:(?P<minor>{_MINOR})|(?P<major>{_MAJOR}))\.?"
_PRICE = re.compile(
    rf"{_MONEY}(?![a-z])[^/()\[\]]{{0,12}}?(?<![a-z])(?:/|per)? ?(?P<per>[km]?)wh(?![a-z])", re.I
)
_TIGHT_PRICE = re.compile(rf"{_MONEY} ?(?:/|per)? ?(?P<per>[km]?)wh(?![a-z])", re.I)
_CURRENCY = re.compile(rf"{_MONEY}(?![^\W\d])", re.I)
_ENERGY = re.compile(
    r"(?<![^\W\d])(?P<prefix>kilo|mega|[kmg])?(?:watts?|w)(?P<hours>[ .·*-]?(?:hours?|hrs?|h))?"
    r"(?:ac|dc|el?)?(?![^\W\d])(?: ?(?:/|per ) ?(?P<per>[\w²]+))?",
    re.I,
)
_OTHER = re.compile(
    r"[(\[] ?(%|°?[CF]|deg\w*|k?V|A|Ah|Hz|m/s|m3|kg|[kM]?J|[kM]?VAr?h?|k?varh?|k?Wp|therms?) ?[)\]]", re.I
)
_PRICE_NAMES = r"price|preis|prix|precio|prezzo|prijs|pris\b|\bcena|\brrp\b"
_PRICE_WORDS = re.compile(rf"{_PRICE_NAMES}|tariff?|\brates?\b", re.I)
# "Night rate (kWh)" and "Tariff 1 (kWh)" name a meter's registers.
_SURELY_PRICE = re.compile(rf"{_PRICE_NAMES}|(per |/)[km]?wh", re.I)


def sounds_like_price(name: str) -> bool:
    return bool(_PRICE_WORDS.search(_spaced(name)))


def _spaced(text: str) -> str:
    """Part the unit from the name in energy_kwh and energyKWh."""
    return re.sub(
        r"(?<=[a-z]{2})(?<![a-z]k)(?=[kKM]W|Kw|Wh?\b|EUR|USD|GBP|DKK)", " ", plain(text).replace("_", " ")
    )


def unit_in(text: str) -> Unit | None:
    """The unit that a heading states. One in brackets wins over one elsewhere."""
    text = _spaced(text)
    if price := _TIGHT_PRICE.search(text) or (sounds_like_price(text) and _PRICE.search(text)):
        return _price(price, price["per"])
    inner = re.findall(r"[(\[]([^()\[\]]*)[)\]]", text)[::-1]
    if sounds_like_price(text) and (_SURELY_PRICE.search(text) or not _ENERGY.search(text)):
        return _loose_price(text)
    if money := next((part for part in inner if _CURRENCY.fullmatch(part) and part not in "CP"), None):
        # "Cost (£)" is an amount of money, not a price.
        return _loose_price(text) if _SURELY_PRICE.search(text) else Unit(money, "other", 1.0)
    if other := _OTHER.search(text):
        return Unit(other[1], "other", 1.0)
    for part in (*inner, text):
        # The 5 kW in "5 kW array" is a size, not the column's unit.
        found = [
            m for m in _ENERGY.finditer(part) if not re.search(r"(?<![\w.])[\d.]+ ?$", part[: m.start()])
        ]
        if found:
            return _energy(found[-1])
    return None


def _price(money: re.Match[str], per: str) -> Unit:
    per = per.upper().replace("K", "k")
    factor = (1.0 if money["minor"] else 100.0) / _PREFIXES[per]
    return Unit(f"{money['minor'] or money['major']}/{per}Wh", "price", factor)


def _loose_price(text: str) -> Unit | None:
    """A price whose heading gives the currency and the energy apart, or only one of them."""
    per_mwh = re.search(r"mwh", text, re.I)
    if money := _CURRENCY.search(text):
        return _price(money, "M" if per_mwh else "k")
    return Unit("per MWh", "price", 0.1) if per_mwh else None


def _energy(match: re.Match[str]) -> Unit:
    written, per = match["prefix"] or "", (match["per"] or "").lower()
    prefix = written[:1].upper().replace("K", "k")
    if match[0].startswith("mW") or re.fullmatch(r"m\W?2|m²|sqm|k?wp?|kwc", per):
        return Unit(match[0], "other", 1.0)
    if match["hours"] and per not in ("h", "hr", "hour"):
        return Unit(f"{prefix}Wh", "energy", _PREFIXES[prefix])
    return Unit(f"{prefix}W", "power", _PREFIXES[prefix])


def exact_unit(text: str) -> Unit | None:
    """The unit, if the text is a unit and nothing more."""
    text = plain(text[:40]).strip("()[] ")
    if price := _TIGHT_PRICE.fullmatch(text):
        return _price(price, price["per"])
    if energy := _ENERGY.fullmatch(text):
        return _energy(energy)
    if other := _OTHER.fullmatch(f"({text})") if len(text) > 1 else None:
        return Unit(other[1], "other", 1.0)
    if (money := _CURRENCY.fullmatch(text)) and text not in "CP":
        return _price(money, "k")
    return None


def is_unit(text: str) -> bool:
    return exact_unit(text) is not None


def given_unit(text: str) -> Unit:
    unit = exact_unit(text)
    if unit is None or unit.measure == "other":
        raise InputError(
            f"unknown unit {quote(text)}; use W, kW, MW, Wh, kWh or MWh, or a price such as c/kWh, p/kWh, "
            "$/kWh or EUR/MWh. For anything else, set `scale`"
        )
    return unit
