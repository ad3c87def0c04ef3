"""Decides when each formula is worked out: each time that the last of its fastest inputs has been read."""

from collections.abc import Mapping
from typing import NamedTuple

from meterd.bus.schedule.planner import plan
from meterd.config.formula import Reference
from meterd.config.site import Meter, in_polling_order


class Derivation(NamedTuple):
    rank: int  # a formula ranks after those that it uses
    target: Reference
    least_wait: float  # for a formula wanted less often than its inputs come


def derivations(meters: Mapping[str, Meter]) -> dict[Reference, list[Derivation]]:
    """For each polled point, the formulas that follow it."""
    polling_order = in_polling_order(meters.values())
    polled = [(meter.name, p.name) for meter in polling_order for block in plan(meter) for p in block.points]
    priority = {
        (meter, point): (-meters[meter].points[point].interval, place) for place, (meter, point) in enumerate(polled)
    }
    drivers: dict[Reference, Reference] = {}

    def driver_of(reference: Reference) -> Reference:
        formula = meters[reference[0]].points[reference[1]].formula
        if formula is None:
            return reference
        if reference not in drivers:
            drivers[reference] = max(map(driver_of, formula.inputs), key=priority.__getitem__)
        return drivers[reference]

    for meter in meters.values():
        for name in meter.points:
            driver_of((meter.name, name))
    following: dict[Reference, list[Derivation]] = {}
    for rank, (target, driver) in enumerate(drivers.items()):
        wanted, given = (meters[meter].points[point].interval for meter, point in (target, driver))
        least_wait = wanted - given / 2 if wanted > given else 0.0
        following.setdefault(driver, []).append(Derivation(rank, target, least_wait))
    return following


def dependents(meters: Mapping[str, Meter], source: Reference) -> tuple[Reference, ...]:
    """The formulas that are false whenever `source` is. A total that has a judge sees to itself."""

    followers = {
        (meter.name, point.name): point.formula.inputs
        for meter in meters.values()
        for point in meter.points.values()
        if point.formula and (point.terms or not point.spec.is_total)
    }
    found = [source]
    for used in found:  # it grows meanwhile
        found += [formula for formula, inputs in followers.items() if used in inputs and formula not in found]
    return tuple(found[1:])
