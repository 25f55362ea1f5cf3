"""Units of energy, power and price, and how headings spell them."""

import re
from dataclasses import dataclass, field, replace
from typing import Literal

from commonwatt.errors import InputError
from commonwatt.series.text import plain, quote, words

Measure = Literal["energy", "power", "price", "other"]


@dataclass(frozen=True)
class Unit:
    name: str
    measure: Measure
    factor: float  # to kWh, kW or cents per kWh
    loose: bool = field(default=False, compare=False)  # a currency alone, taken to be per kWh

    @property
    def adds_up(self) -> bool:
        """Energy does, and power once it is energy. A price or a plain number is a level."""
        return self.measure in ("energy", "power")


KWH = Unit("kWh", "energy", 1.0)
CENTS = Unit("c/kWh", "price", 1.0)
NO_UNIT = Unit("", "other", 1.0)

_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3, "G": 1e6}
_MINOR = (
    r"c[€$]|(?:eur|euro|us|€|\$)[ -]?(?:cents?|ct|c)|cents?|cts?|pence|(?-i:GBp)|gbx|[öøo]re|rp|gr|snt|[¢pc]"
)
_MAJOR = (
    r"[a-z]{0,2}\$|[€£¥₹₩円元원]|euros?|dollars?|pounds?|kr|zł|kč"
    r"|eur|usd|gbp|aud|nzd|cad|chf|sek|nok|dkk|pln|czk|huf|ron|bgn|jpy|cny|inr|krw|zar|brl|mxn|sgd|hkd"
)
_MONEY = rf"(?<![^\W\d])(?:(?P<minor>{_MINOR})|(?P<major>{_MAJOR}))\.?"
_PRICE = re.compile(
    rf"{_MONEY}(?![a-z\d])[^/()\[\]]{{0,12}}?(?<![a-z])(?:/|per)? ?(?P<per>[km]?)wh(?![a-z])", re.I
)
_TIGHT_PRICE = re.compile(rf"{_MONEY} ?(?:/|per)? ?(?P<per>[km]?)wh(?![a-z])", re.I)
_CURRENCY = re.compile(rf"{_MONEY}(?![^\W\d])", re.I)
_CODE = re.compile(r"(?<![^\W\d])[cp]\.?\d[\d.]*", re.I)  # of a register or a tariff's period: P.01, P2
_ENERGY = re.compile(
    r"(?<![^\W\d])(?P<prefix>kilo|mega|[kmg])?(?:watts?|w)(?P<hours>[ .·*-]?(?:hours?|hrs?|h))?"
    r"(?:ac|dc|el?)?(?![^\W\d])(?: ?(?:/|per ) ?(?P<per>[\w²]+))?",
    re.I,
)
_OTHER = re.compile(
    r"[(\[] ?(%|°?[CF]|deg\w*|k?V|A|Ah|Hz|m/s|m3|m³|[cm]cf|gal|lit[er]+s?|kg"
    r"|[kM]?J|[kM]?VAr?h?|k?varh?|k?Wp|therms?) ?[)\]]",
    re.I,
)
_PRICE_NAMES = r"price|preis|prix|precio|prezzo|prijs|pris\b|preço|hinta|\bcena|\brrp\b"
_PRICE_WORDS = re.compile(rf"{_PRICE_NAMES}|tariff?|\brates?\b", re.I)
# "Night rate (kWh)" and "Tariff 1 (kWh)" name a meter's registers.
_SURELY_PRICE = re.compile(rf"{_PRICE_NAMES}|(per |/)[km]wh", re.I)
_PHASE = re.compile(
    r"\b(phase|fase|tariff?|rate|channel|line) [a-cpuv]\b(?! ?(/|per ))|\b[pf]h?ase w\b", re.I
)
_OF_ENERGY = re.compile(r"energ|power|active|consum|usage|verbr", re.I)
_UNIT_HEADING = re.compile(
    r"\b(units?(?! ?(rate|price|cost|id|n[or]|used|consumed))|uom|\w*einheit"
    r"|unit[eéà]|eenheid|unidade?|enh[eo][dt]|yksikkö|jednot?s?t?ka)\b",
    re.I,
)


def sounds_like_price(name: str) -> bool:
    return bool(_PRICE_WORDS.search(_spaced(name)))


def names_a_price(name: str) -> bool:
    """Not only by a word that also names a meter's registers."""
    return bool(re.search(_PRICE_NAMES, _spaced(name), re.I))


def is_unit_heading(name: str) -> bool:
    return bool(_UNIT_HEADING.search(words(name))) and not re.match(r"time|interval|period", name, re.I)


def _spaced(text: str) -> str:
    """Part the unit from the name in energy_kwh and energyKWh."""
    text = re.sub(r"(?i)(?<![^\W\d])k (?=wh?\b)", "k", plain(text).replace("_", " "))  # energy_k_wh
    return re.sub(
        r"(?<=[a-z]{2})(?<![a-z]k)(?=[kKM]W|Kw|Wh?\b|EUR|USD|GBP|DKK|NOK|SEK|CHF|AUD|PLN|CZK)", " ", text
    )


def unit_in(text: str) -> Unit | None:
    """The unit that a heading states. One in brackets wins over one elsewhere."""
    text = _PHASE.sub(" ", _CODE.sub(" ", _spaced(text)))
    if re.search(r"(Per|[pP]rice\w+) ?[kKM][wW][hH]", text):  # spotEurocentPerKWh
        text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text)
    if _OF_ENERGY.search(text) and not sounds_like_price(text):
        text = re.sub(r"\b[cp] (?=[km]?wh)", "", text, flags=re.I)  # energy_c_kwh is phase C
    # Beside a unit, a letter in brackets is a phase: Wh (A).
    rest = re.sub(r"(?i)[(\[] ?[A-V] ?[)\]]", " ", text)
    if rest == text:
        rest = re.sub(r"[(\[]W[)\]]", " ", text)
    if rest != text and not sounds_like_price(text) and not re.search(r"(per |/)[km]wh|\(p\)", text, re.I):
        unit = unit_in(rest)
        if unit and unit.adds_up:
            return unit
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
            return _energy(max(reversed(found), key=lambda m: len(m[0]) > 1))
    return None


def _price(money: re.Match[str], per: str) -> Unit:
    per = per.upper().replace("K", "k")
    factor = (1.0 if money["minor"] else 100.0) / _PREFIXES[per]
    return Unit(f"{money['minor'] or money['major']}/{per}Wh", "price", factor)


def _loose_price(text: str) -> Unit | None:
    """A price whose heading gives the currency and the energy apart, or only one of them."""
    per_mwh = re.search(r"mwh", text, re.I)
    if money := _CURRENCY.search(text):
        return replace(_price(money, "M" if per_mwh else "k"), loose=not re.search(r"[km]wh", text, re.I))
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
        return replace(_price(money, "k"), loose=True)
    return None


def named_unit(text: str) -> Unit:
    """What a field that is sure to hold a unit says. One that is not known cannot be passed over."""
    return exact_unit(text) or unit_in(text[:300]) or Unit(text[:40], "other", 1.0)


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
