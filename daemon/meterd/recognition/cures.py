"""Finds the changes to a meter's config that would make its values right together.

Each change is tried on the registers that were seen. It is a cure if it mends something, breaks nothing, and leaves
values that are believable in themselves: a read of zeros breaks no law either. A meter may have several mistakes, so
the best cure is applied and the search repeated. Cures that do about as well are given as alternatives: the values
alone cannot tell a power ten times too high from a current ten times too low.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import islice, product
from typing import Any, NamedTuple

from meterd import units
from meterd.bus.coverage import register_points
from meterd.bus.schedule.planner import Block, cheapest
from meterd.config.site import Meter
from meterd.modbus.codecs import Order
from meterd.profiles.point import PointSpec
from meterd.recognition.appraisal import Appraisal, appraise, replies_for, with_only
from meterd.recognition.quantities import Measured, role_of
from meterd.recognition.seen import Seen

SHIFTS = (-1, 1)

_EXPONENTS = (-1, 1, -2, 2, -3, 3, -4, 4, -6, 6)
_MOST_ROUNDS = 4
_MOST_GROUPS = 24  # in a round; each takes 16 trials, which is slow on a small computer
_MOST_ALTERNATIVES = 3
_AS_GOOD_WITHIN = 0.3
_LEAST_GAIN = 1.0


class Cure(NamedTuple):
    advice: str
    meter: Meter
    values: dict[str, Measured]  # of the points that it changes


class _Trial(NamedTuple):
    advice: str
    meter: Meter
    appraisal: Appraisal
    faulty: set[str]
    faults: int

    @property
    def merit(self) -> float:
        return self.appraisal.support - len(self.appraisal.unusual)


def _changed(meter: Meter, changes: dict[str, dict[str, Any]], **keys: Any) -> Meter:
    specs = {name: spec.model_copy(update=changes.get(name)) for name, spec in meter.specs.items()}
    changed = replace(meter, specs=specs, keys=meter.keys.model_copy(update=keys))
    return with_only(changed, (point.name for point in meter.stored_points))


def _register_names(meter: Meter) -> list[str]:
    """As the config has them, also where the register itself is a hidden point."""
    return [name for name in meter.points if name in meter.specs and meter.specs[name].expression is None]


def _shifted(meter: Meter, names: Sequence[str], shift: int) -> Meter | None:
    if not all(_can_move(meter.specs[name], shift) for name in names):
        return None
    moves = {name: {"register": (meter.specs[name].register or 0) + shift} for name in names}
    return _changed(meter, moves, register_align=1)


def _can_move(spec: PointSpec, shift: int) -> bool:
    return 0 <= (spec.register or 0) + shift <= 0x10000 - spec.codec.registers


def blocks_to_read(meter: Meter, shift: int = 0) -> list[Block]:
    """What a search for cures needs to have seen, for each of `SHIFTS` and for 0."""
    movable = [name for name in _register_names(meter) if _can_move(meter.specs[name], shift)]
    moved = (_shifted(meter, movable, shift) if shift else None) or meter
    return cheapest(moved, register_points(moved), 0.0)


def _tried(advice: str, meter: Meter, seen: Seen) -> _Trial:
    replies = replies_for(meter, seen)
    appraisal = appraise(meter, replies)
    lost = [block.points[0].name for block, data in replies.items() if data is None] + appraisal.rejected
    faulty = {name for finding in appraisal.broken for name in finding.points}.union(lost)
    return _Trial(advice, meter, appraisal, faulty, len(appraisal.broken) + len(lost))


def cures(meter: Meter, seen: Seen) -> list[list[Cure]]:
    """For each mistake, the cures that would serve, the likeliest first."""
    present = _tried("", meter, seen)
    found: list[list[Cure]] = []
    while present.faults and len(found) < _MOST_ROUNDS:
        best = _best(_changes_to_all(present.meter), present, seen)
        # A change to the whole meter is the likelier mistake, unless it leaves something that another mends.
        if not best or best[0].faults:
            own = _best(_changes_to_some(present), present, seen)
            best = own if own and (not best or _rank(own[0]) < _rank(best[0])) else best
        if not best:
            break
        before = present.appraisal.values
        found.append(
            [Cure(t.advice, t.meter, {n: v for n, v in t.appraisal.values.items() if before.get(n) != v}) for t in best]
        )
        present = best[0]
    return found


def _rank(trial: _Trial) -> tuple[int, float]:
    return trial.faults, -round(trial.merit, 2)


def _best(changes: Iterator[tuple[str, Meter]], present: _Trial, seen: Seen) -> list[_Trial]:
    trials = (_tried(advice, meter, seen) for advice, meter in changes)
    mending = sorted((trial for trial in trials if _mends(trial, present)), key=_rank)
    as_good = [t for t in mending if t.faults == mending[0].faults and t.merit >= mending[0].merit - _AS_GOOD_WITHIN]
    return as_good[:_MOST_ALTERNATIVES]


def _mends(trial: _Trial, present: _Trial) -> bool:
    # An absurd value takes no part in the laws, so mending it may bring another mistake to light.
    gain = _LEAST_GAIN if not present.appraisal.broken else _AS_GOOD_WITHIN
    return trial.faults < present.faults and trial.merit >= present.merit + gain


def _moving(shift: int) -> str:
    return "subtract 1 from" if shift < 0 else "add 1 to"


def _changes_to_all(meter: Meter) -> Iterator[tuple[str, Meter]]:
    names = _register_names(meter)
    with_own_order = {name: {"order": None} for name in names if meter.specs[name].order}
    orders = [order for order in Order if order is not meter.order or with_own_order]
    where = " and remove it from the points" if with_own_order else ""
    for shift, order in [*product([0], orders), *product(SHIFTS, [None]), *product(SHIFTS, orders)]:
        changed = _shifted(meter, names, shift) if shift else meter
        steps = [f"{_moving(shift)} every register"] if shift else []
        if changed and order:
            changed = _changed(changed, with_own_order, order=order, order_from=None)
            steps.append(f'set order = "{order}" on the meter{where}')
        if changed:
            yield " and ".join(steps), changed


def _groups(present: _Trial) -> Iterator[list[str]]:
    """Points that one mistake may have struck: all of one quantity, its phases without their total, or one alone."""
    meter = present.meter
    alike: defaultdict[object, list[str]] = defaultdict(list)
    specs = {name: meter.specs[name] for name in meter.points if name in meter.specs}
    for name, spec in specs.items():
        role, unit = role_of(name, spec.unit or ""), units.parse(spec.unit or "")
        if role:
            for key in (role.quantity, (role.quantity, bool(role.phase))):
                alike[key].append(name)
        if unit and unit.dimension.endswith("power") and role:
            alike["any power"].append(name)
    groups = [*alike.values(), *([name] for name in specs)]
    return map(list, dict.fromkeys(tuple(group) for group in groups if present.faulty.intersection(group)))


def _changes_to_some(present: _Trial) -> Iterator[tuple[str, Meter]]:
    meter = present.meter
    in_a_law = {name for finding in present.appraisal.broken for name in finding.points}
    for group in islice(_groups(present), _MOST_GROUPS):
        specs, listed = [meter.specs[name] for name in group], ", ".join(group)
        # A value beyond its point's own limits may well be true, and some scale would always bring it within them.
        if in_a_law.intersection(group):
            for exponent in _EXPONENTS:
                scales = {
                    name: spec.scale.scaleb(exponent).normalize() for name, spec in zip(group, specs, strict=True)
                }
                scale, *others = set(scales.values())
                # A parameter such as a CT ratio is in the scale by now, but not in the `scale` that the user wrote.
                is_plain = not (others or meter.parameters)
                advice = (
                    f"set scale = {scale:f}" if is_plain else f"multiply the scale by {Decimal(1).scaleb(exponent):f}"
                )
                yield f"{advice} on {listed}", _changed(meter, {name: {"scale": s} for name, s in scales.items()})
        if any(spec.expression is not None for spec in specs) or len(group) == len(meter.points):
            continue
        for order in Order:
            yield f'set order = "{order}" on {listed}', _changed(meter, {name: {"order": order} for name in group})
        for shift in SHIFTS:
            if shifted := _shifted(meter, group, shift):
                yield f"{_moving(shift)} the register of {listed}", shifted
