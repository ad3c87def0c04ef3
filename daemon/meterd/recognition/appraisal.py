"""How believable a meter's registers are when they are read as a profile says.

`support` grows with each value that chance would hardly give: a mains voltage, a law that holds, a float of sane size.
Zeros give none, since many meters answer zeros for what they do not have.
"""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from meterd import units
from meterd.bus.coverage import register_points
from meterd.bus.protocol.outcome import Outcome
from meterd.bus.schedule.planner import Block, Span
from meterd.config.points import with_points
from meterd.config.site import Meter, Point
from meterd.inputs.problems import Problems
from meterd.modbus.pdu import ExceptionCode, Table
from meterd.readings.pipeline import Pipeline
from meterd.readings.state import Collector
from meterd.readings.values import NotAvailable, Rejected, decode, revealed_order
from meterd.recognition import physics
from meterd.recognition.physics import Finding
from meterd.recognition.quantities import Measured, Quantity, role_of
from meterd.recognition.seen import Read, Seen

_MAINS = {
    Quantity.VOLTAGE: ((52, 70), (95, 135), (185, 290), (330, 500), (560, 720)),
    Quantity.FREQUENCY: ((48, 52), (58, 62)),
}
# What most sites have, in base units.
_USUAL = {
    "voltage": (1, 1000),
    "current": (-5000, 5000),
    "frequency": (-400, 400),
    "temperature": (-40, 150),
    "length": (-10, 300),
    "length per time": (-20, 2000),
    "pressure": (-1e5, 1e7),
    "power": (-5e6, 5e6),
    "energy": (-1e11, 1e11),
}
_FOR_A_LAW, _FOR_MAINS, _FOR_A_FLOAT, _FOR_A_CODE, _FOR_A_NUMBER, _FOR_A_ZERO = 3.0, 3.4, 1.2, 0.8, 0.5, -0.05
_MOST_FOR_NUMBERS = 3.0  # nearly any registers pass for plain integers, however many there are


@dataclass(slots=True)
class Appraisal:
    values: dict[str, Measured] = field(default_factory=dict)
    support: float = 0.0
    broken: list[Finding] = field(default_factory=list)  # laws of physics
    rejected: list[str] = field(default_factory=list)  # points that break the profile's own limits
    unusual: list[str] = field(default_factory=list)  # points that are possible, but rare


def with_only(meter: Meter, names: Iterable[str]) -> Meter:
    """The meter with these points and those that they need. Formulas over other meters are left without a value."""
    return with_points({meter.name: meter}, {meter.name: list(names)}, Problems())[meter.name]


def block_of(meter: Meter, point: Point) -> Block:
    """The point's own addresses, whatever the meter needs a request to be aligned to."""
    table, start = point.spec.table or Table.HOLDING, point.spec.register or 0
    span = Span(table, start, start + meter.addresses_of(point), (point,), meter.bytes_per_address(point))
    return Block.of(meter, [span], 0.0)


def replies_for(meter: Meter, seen: Seen) -> dict[Block, bytes | None]:
    blocks = (block_of(meter, point) for point in register_points(meter))
    return {block: seen.bytes_for(Read.of(block)) for block in blocks}


def appraise(meter: Meter, replies: Mapping[Block, bytes | None]) -> Appraisal:
    appraisal = Appraisal(_values(meter, replies), rejected=_rejected(meter, replies))
    found = physics.findings(meter, appraisal.values)
    appraisal.broken = physics.broken(found)
    appraisal.support = _FOR_A_LAW * (len(found) - len(appraisal.broken))
    absurd = {finding.points[0] for finding in appraisal.broken if len(finding.points) == 1}
    supports = {n: _support_of(meter, n, measured) for n, measured in appraisal.values.items() if n not in absurd}
    appraisal.unusual = [name for name, support in supports.items() if support is None]
    weights = [support for support in supports.values() if support is not None]
    for_numbers = _FOR_A_NUMBER * weights.count(_FOR_A_NUMBER)
    appraisal.support += sum(weights) - for_numbers + min(for_numbers, _MOST_FOR_NUMBERS)
    # A row of settings that are all alike can pass for three equal phases, but it is only one piece of evidence.
    if len({data for data in replies.values() if data and any(data)}) == 1:
        appraisal.support = min(appraisal.support, _FOR_MAINS)
    return appraisal


def _values(meter: Meter, replies: Mapping[Block, bytes | None]) -> dict[str, Measured]:
    """What the daemon would make of these replies."""
    values = Collector()
    if any(data is not None for data in replies.values()):
        pipeline, selectors = Pipeline(values, is_one_off=True), meter.selectors
        # The pipeline plans the meter's requests, which is of no use here and slow where they may be merged.
        pipeline.set_meters({meter.name: replace(meter, keys=meter.keys.model_copy(update={"merge": False}))}, 0.0)
        for block, data in sorted(replies.items(), key=lambda reply: reply[0].points[0].name not in selectors):
            refusal = ExceptionCode.ILLEGAL_DATA_ADDRESS if data is None else None
            pipeline.polled(block, Outcome(0.0, data, exception=refusal))
        pipeline.finish(0.0)
    return {r.point: Measured(r.value, r.unit) for r in values.readings.values() if not isinstance(r.value, str)}


def _rejected(meter: Meter, replies: Mapping[Block, bytes | None]) -> list[str]:
    wires = {b.points[0].name: b.bytes_of(b.points[0], data) for b, data in replies.items() if data is not None}
    order, rejected = meter.order, []
    with contextlib.suppress(KeyError):
        probe = meter.keys.order_from or ""
        order = revealed_order(meter.points[probe], wires[probe], order)
    for name, wire in wires.items():
        try:
            decode(meter.points[name], wire, order)
        except NotAvailable:
            pass  # a sound meter may say that
        except Rejected:
            rejected.append(name)
    return rejected


def _support_of(meter: Meter, name: str, measured: Measured) -> float | None:
    """None for an unusual value."""
    spec, size = meter.specs[name], measured.in_base_unit
    if measured.value in (0, spec.offset):
        return _FOR_A_ZERO
    role, unit = role_of(name, measured.unit), units.parse(measured.unit)
    if role and role.quantity in _MAINS and _is_on_mains(meter):
        if any(low <= size <= high for low, high in _MAINS[role.quantity]):
            return _FOR_MAINS
        return 0.0 if role.quantity is Quantity.VOLTAGE and 1 < size < 20 else None  # a dead phase picks up a little
    least, most = _USUAL.get(unit.dimension if unit else "", (-1e10, 1e10))
    if not least <= size <= most or (measured.unit == "%" and abs(measured.value) > 1000):
        return None
    if spec.codes:
        return None if spec.meaning_of(measured.value) is None else _FOR_A_CODE
    if spec.type in ("float32", "float64"):
        return _FOR_A_FLOAT if abs(measured.value) > 1e-5 else None
    return 0.0 if spec.bit is not None or (spec.table and spec.table.holds_bits) else _FOR_A_NUMBER


def _is_on_mains(meter: Meter) -> bool:
    """A meter for direct current has neither phases nor a frequency."""
    return meter.keys.kind in (None, "electricity") and not {"frequency", "voltage_l1"}.isdisjoint(meter.specs)
