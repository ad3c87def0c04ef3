"""A point's value as a message gives it."""

import math
from decimal import Decimal

from meterd.model import Reading
from meterd.profiles.point import PointSpec

_SIGNIFICANT_DIGITS = 4
_MOST_DECIMALS = 15


def amount(number: object, unit: str) -> str:
    return f"{number:f} {unit}".strip() if isinstance(number, Decimal) else f"{number} {unit}".strip()


def is_at(reading: Reading, spec: PointSpec, limit: Decimal | None = None) -> str:
    """What follows the point's name. Rounding never hides which side of the `limit` the value is on."""
    if meaning := spec.meaning_of(reading.value):
        return f'shows "{meaning}"'
    value = Decimal(repr(reading.value))
    whole_digits = math.floor(math.log10(abs(value))) + 1 if value else 1
    decimals = max(0, _SIGNIFICANT_DIGITS - whole_digits) if spec.decimals is None else spec.decimals

    def rounded() -> Decimal:
        return Decimal(f"{value:.{decimals}f}")

    while limit is not None and rounded().compare(limit) != value.compare(limit) and decimals < _MOST_DECIMALS:
        decimals += 1
    return f"is at {amount(rounded().normalize() + 0 if spec.decimals is None else rounded(), reading.unit)}"
