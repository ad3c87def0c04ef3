"""Recognition against a meter that is a function from request to reply, with no line in between."""

import functools

from meterd.bus.schedule.planner import Block, spans_of
from meterd.config.site import Point
from meterd.modbus import pdu
from meterd.profiles.library import builtin_names, loaded
from meterd.recognition.catalogue import Catalogue
from meterd.recognition.seen import Read, Seen
from meterd.sim.meter import SimMeter
from support.sites import profiled, site_of

LINE = '[bus.rs485]\nport = "line"\n'


@functools.cache
def catalogue():
    return Catalogue(map(loaded, builtin_names()))


def has_values(name):
    """A few profiles hold only a meter's habits, as its maker publishes no addresses."""
    return bool(catalogue().candidates[name].profile.points)


def table_for(name, address, meter_name="m"):
    points = "" if catalogue().candidates[name].has_everyday_points else 'points = "all"'
    return profiled(meter_name, address, name, extra=points)


def simulated(name, meter_name="m", values=None):
    return SimMeter(site_of(LINE + table_for(name, 1, meter_name)).meters[meter_name], values)


def data_for(simulated_meter, read):
    reply = simulated_meter.answer(pdu.read(1, *read).pdu, set())
    return reply[2:] if len(reply) == 2 + read.size and reply[0] < pdu.EXCEPTION_FLAG else None


def filled_with_zeros(simulated_meter, read):
    """The reply of a meter that refuses nothing: the registers that it has, and zeros for the others."""
    meter, registers = simulated_meter.meter, {}
    points = [Point(name, spec, spec.codec, 0) for name, spec in meter.specs.items() if spec.expression is None]
    for span in spans_of(meter, points):
        is_touched = span.table is read.table and span.start < read.start + read.length and span.end > read.start
        if is_touched and not (span.is_alone or span.table.holds_bits):
            data = data_for(simulated_meter, Read.of(Block.of(meter, [span], 0))) or b""
            registers |= {span.start + at // 2: data[at : at + 2] for at in range(0, len(data), 2)}
    words = b"".join(registers.get(read.start + place, bytes(2)) for place in range(read.length))
    return words.ljust(read.size, b"\0")[: read.size]


def examined(simulated_meter, *, zeros_for_refusals=False):
    """What a scan would have seen."""
    seen = Seen(serial=simulated_meter.meter.access.serial)
    if (reply := simulated_meter.answer(pdu.identify(1).pdu, set()))[0] == 17:
        seen.identity = reply[4:].decode()
    if (reply := simulated_meter.answer(pdu.device_names(1).pdu, set()))[0] == 43:
        seen.device_names = b" ".join(pdu.parse_device_names(reply[3:])).decode()
    while read := catalogue().next_read(seen):
        data = data_for(simulated_meter, read)
        seen.add(read, filled_with_zeros(simulated_meter, read) if data is None and zeros_for_refusals else data)
    return seen
