"""Money as people read it. Files, JSON and messages hold cents.

A cent is a hundredth of the currency, also where no such coin exists: 3,000 cents in JPY are ¥30.
"""

from dataclasses import dataclass

_SYMBOLS = {
    "AUD": "A$",
    "BRL": "R$",
    "CAD": "CA$",
    "CNY": "CN¥",
    "EUR": "€",
    "GBP": "£",
    "HKD": "HK$",
    "ILS": "₪",
    "INR": "₹",
    "JPY": "¥",
    "KRW": "₩",
    "MXN": "MX$",
    "NZD": "NZ$",
    "PHP": "₱",
    "USD": "$",
    "VND": "₫",
}
_DECIMALS = {
    **dict.fromkeys("BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF".split(), 0),  # noqa: SIM905
    **dict.fromkeys("BHD IQD JOD KWD LYD OMR TND".split(), 3),  # noqa: SIM905
}
"""The currencies whose minor unit in ISO 4217 is not a hundredth."""


@dataclass(frozen=True)
class Money:
    """Shows cents in a currency, given by its ISO 4217 code. With none, they stay cents.

    `digits` counts the decimals of a cent. An amount in a currency ignores it, and has the usual ones.
    """

    currency: str | None = None

    @property
    def prefix(self) -> str:
        return _SYMBOLS.get(self.currency, f"{self.currency} ") if self.currency else ""

    @property
    def decimals(self) -> int:
        """Of an amount."""
        return _DECIMALS.get(self.currency or "", 2)

    @property
    def cents(self) -> int:
        """Cents in one `unit`."""
        return 100 if self.currency else 1

    @property
    def unit(self) -> str:
        """For headings and axes: `€`, `CHF` or `cents`."""
        return self.prefix.strip() or "cents"

    def number(self, cents: float, digits: int = 2) -> str:
        """An amount under a heading that names the unit: `774.59`."""
        return f"{cents / self.cents:z,.{self.decimals if self.currency else digits}f}"

    def payable(self, cents: float) -> float:
        """The cents of the amount as it is shown. A sum of these is shown as the sum of what is shown."""
        return round(float(self.number(cents).replace(",", "")) * self.cents, 6)

    def amount(self, cents: float, digits: int = 2) -> str:
        """`€774.59`, or `77,458.96 cents`."""
        return self._marked(self.number(cents, digits))

    def price(self, cents: float, digits: int | None = None) -> str:
        """`€0.2545/kWh`, or `25.45 cents/kWh`."""
        return f"{self._marked(self._rate(cents, digits))}/kWh"

    def prices(self, low: float, high: float, digits: int | None = None) -> str:
        """`€0.16 to €0.48/kWh`, or `16 to 48 cents/kWh`. One price if they read the same."""
        first = self._rate(low, digits)
        if first == self._rate(high, digits):
            return self.price(high, digits)
        return f"{self._marked(first) if self.currency else first} to {self.price(high, digits)}"

    def price_rule(self, price: str | float) -> str:
        """An agreed price: `the mid-market price`, or `€0.15/kWh`."""
        return f"the {price} price" if isinstance(price, str) else self.price(price)

    def _rate(self, cents: float, digits: int | None) -> str:
        if not self.currency:
            return f"{cents:z.6g}" if digits is None else f"{cents:z.{digits}f}"
        whole, fraction = f"{cents / 100:z,.{(4 if digits is None else digits) + 2}f}".split(".")
        return f"{whole}.{fraction.rstrip('0').ljust(min(self.decimals, 2), '0')}".rstrip(".")

    def _marked(self, number: str) -> str:
        if not self.currency:
            return f"{number} cents"
        return f"-{self.prefix}{number[1:]}" if number.startswith("-") else self.prefix + number
