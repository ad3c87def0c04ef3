"""Finds limits that a point's value can never pass."""

import contextlib
import math
from collections.abc import Iterator
from decimal import Decimal
from typing import NamedTuple

from meterd import units
from meterd.config.site import Point
from meterd.modbus.codecs import BINARY_TYPES


class _Bound(NamedTuple):
    value: float
    why: str


def deaf_limits(point: Point) -> Iterator[tuple[str, str]]:
    """Each such key, with why."""
    spec, (lows, highs) = point.spec, _bounds(point)
    highest, lowest = min(highs, default=_Bound(math.inf, "")), max(lows, default=_Bound(-math.inf, ""))
    if spec.alarm_high is not None and float(spec.alarm_high) >= highest.value:
        yield "alarm_high", f"can never fire, as the value cannot be above {highest.value:g} ({highest.why}); lower it"
    if spec.alarm_low is not None and float(spec.alarm_low) <= lowest.value:
        yield "alarm_low", f"can never fire, as the value cannot be below {lowest.value:g} ({lowest.why}); raise it"
    if spec.alarm_hours and point.interval > spec.alarm_hours.seconds - spec.alarm_delay:
        yield "alarm_hours", "may never fire, as no poll need fall within them after the delay; shorten the interval"


def _bounds(point: Point) -> tuple[list[_Bound], list[_Bound]]:
    """In the unit that is stored."""
    spec, lows, highs = point.spec, [], []
    if raw := _raw_range(point):
        low, high = sorted(end * spec.scale + spec.offset for end in raw)
        why = "its register holds no more" if spec.expression is None else "its formula is 0 or 1"
        lows, highs = [_Bound(float(low), why)], [_Bound(float(high), why)]
    if spec.min is not None:
        lows.append(_Bound(float(spec.min), "`min` rejects what is"))
    if spec.max is not None:
        highs.append(_Bound(float(spec.max), "`max` rejects what is"))
    if spec.convert_to is None:
        return lows, highs
    with contextlib.suppress(ValueError, OverflowError):  # only the meter may know its unit
        unit, wanted = spec.unit or "", spec.convert_to
        lows, highs = ([b._replace(value=units.convert(b.value, unit, wanted)) for b in side] for side in (lows, highs))
        return lows, highs
    return [], []


def _raw_range(point: Point) -> tuple[Decimal, Decimal] | None:
    spec = point.spec
    if spec.expression is not None:
        return (Decimal(0), Decimal(1)) if point.formula and point.formula.is_condition else None
    if spec.scale_by is not None:
        return None
    if spec.type == "bit" or (spec.table and spec.table.holds_bits):
        return Decimal(0), Decimal(1)
    if spec.type not in BINARY_TYPES:
        return None
    size = Decimal(2 ** (8 * point.codec.size if spec.bit is None else spec.bit_count))
    return (-size / 2, size / 2 - 1) if spec.type.startswith("int") else (Decimal(0), size - 1)
