"""The [modbus_server] table: who may ask, and which meter each unit id stands for."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, PlainValidator

from meterd.config.schema import Networks, is_loopback, parse_listen
from meterd.config.site import Bus, Endpoint, Meter, ModbusServerSettings
from meterd.inputs.fields import Interval, Line, OneOrMore, Section, between, whole
from meterd.inputs.problems import Problems, key_path, suggest

_DEFAULT_PORT = 5020


class ModbusServerTable(Section):
    listen: Annotated[Endpoint, PlainValidator(lambda given: parse_listen(given, default_port=_DEFAULT_PORT))] = (
        Endpoint("127.0.0.1", _DEFAULT_PORT)
    )
    max_age: Annotated[Interval, between(0, 86400)] = 1.0
    allow: Networks | None = None
    allow_writes: Annotated[tuple[Line, ...], OneOrMore] = ()
    unit_ids: dict[str, Annotated[int, whole(0, 255)]] = Field(default_factory=dict)
    max_clients: Annotated[int, whole(1, 64)] = 32


def modbus_server(
    given: dict[str, Any], meters: Mapping[str, Meter], buses: Mapping[str, Bus], problems: Problems
) -> ModbusServerSettings:
    table = problems.validate(ModbusServerTable, given, "modbus_server") or ModbusServerTable()
    on_a_bus = {name: meter for name, meter in meters.items() if meter.bus in buses}
    for key, names in (("allow_writes", table.allow_writes), ("unit_ids", table.unit_ids)):
        for name in names:
            if name not in on_a_bus:
                problems.add(f"modbus_server.{key}", f'no meter "{name}" is on a bus; {suggest(name, on_a_bus)}')
    for name in table.allow_writes:
        if name in on_a_bus and buses[meters[name].bus].port.listen_only:
            problems.add("modbus_server.allow_writes", f"meter {name} is on a bus with listen_only, which never sends")
    if table.allow == ():
        problems.add("modbus_server.allow", "is empty; list the clients' networks, or leave the key out to allow all")
    if not is_loopback(table.listen.host):
        who = "any client in `allow`" if table.allow else "anyone on the network"
        deeds = "read the meters" + (f", and write to {', '.join(table.allow_writes)}" if table.allow_writes else "")
        cure = "" if table.allow else '; limit that with allow = ["192.168.1.0/24"]'
        problems.warn("modbus_server.listen", f"Modbus has no authentication, so {who} can {deeds}{cure}")
    units: dict[int, str] = {}
    for name, meter in on_a_bus.items():
        unit = table.unit_ids.get(name, meter.address)
        if (first := units.setdefault(unit, name)) != name:
            cure = f"give one another, as {key_path('unit_ids', name)} = {unit % 100 + 101}"
            problems.add("modbus_server.unit_ids", f"meters {first} and {name} would both be unit {unit}; {cure}")
    return ModbusServerSettings(
        table.listen, table.max_age, table.allow or (), frozenset(table.allow_writes), units, table.max_clients
    )
