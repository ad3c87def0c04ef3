"""Believable values for any point."""

import math
import time
import zlib
from collections.abc import Callable
from decimal import Decimal

from meterd import units
from meterd.config.site import Meter, Point

# A point's value now, before any formula or conversion. None leaves it to `believable`.
Values = Callable[[Meter, Point], float | str | None]

_TYPICAL = {"V": 230.0, "A": 12.0, "W": 2600.0, "VA": 2800.0, "var": 900.0, "Hz": 50.0, "%": 80.0, "°C": 18.0}


def believable(meter: Meter, point: Point) -> Decimal | str:
    spec = point.spec
    if spec.type == "text":
        return point.name.encode("ascii", "replace").decode()[: point.codec.size]
    if spec.codes:
        return Decimal(sorted(spec.codes)[min(1, len(spec.codes) - 1)])
    if spec.write_values:
        return spec.write_values[0]
    salt = zlib.crc32(f"{meter.name}.{point.name}".encode())
    if spec.type in (None, "bit") or spec.bit_count < 6 * (spec.bit is not None):
        return Decimal(salt & 1) * spec.scale + spec.offset
    value = 0.9 if "power_factor" in point.name else _TYPICAL.get(units.spelling(spec.unit or ""), 2 + salt % 8)
    is_steady = spec.writable or not (spec.unit or spec.unit_from or spec.type in ("float32", "decimal24"))
    if is_steady and not spec.writable:
        value = 4000 + salt % 2000  # raw counts
    if spec.counter:
        value = 1000 + salt % 9000 + (time.time() / 100 % 20_000 if point.codec.size > 2 else 0)
    elif not is_steady:
        value *= 1 + 0.01 * math.sin(time.time() / 7 + salt)
    if spec.max is not None and not (spec.min or 0) <= value <= spec.max:
        middle = ((spec.min or 0) + spec.max) / 2
        return middle // 1 if is_steady else middle
    return Decimal(value if is_steady else f"{value:.{2 if spec.counter else 3}f}")
