"""From what the installer typed to the requests that set a point."""

from decimal import Decimal
from pathlib import Path

from meterd import units
from meterd.config import secrets
from meterd.config.site import Meter, Point
from meterd.inputs.fields import parse_number
from meterd.inputs.problems import ConfigError, key_path, suggest
from meterd.modbus import pdu
from meterd.modbus.codecs import Order
from meterd.modbus.pdu import Function, Request, Table
from meterd.profiles.point import PointSpec
from meterd.readings.values import encode

_SWITCH_WORDS = {"on": "1", "true": "1", "off": "0", "false": "0"}


def writable_point(meter: Meter, name: str) -> Point:
    spec = meter.specs.get(name)
    if spec is None or not (spec.writable or spec.action):
        writable = [other for other, candidate in meter.specs.items() if candidate.writable or candidate.action]
        problem = "is not marked writable" if spec else "is not a known point"
        choices = f"writable points: {', '.join(writable)}" if spec and writable else suggest(name, writable)
        raise ConfigError(f"{meter.name}.{name} {problem}; {choices if writable else 'this meter has none that is'}")
    if any(other.password_to == name for other in meter.specs.values()):
        raise ConfigError(f"{meter.name}.{name} takes the password: set `password` on the meter, and write the setting")
    if spec.scale_by is not None:
        raise ConfigError(
            f"{meter.name}.{name} cannot be written while its scale depends on `{spec.scale_by}`; "
            "give the register a point with a fixed `scale`"
        )
    return Point(name, spec, spec.codec, 0.0)


def password_for(meter: Meter, setting: Point, folder: Path, order: Order) -> tuple[Point, bytes] | None:
    """Where the password goes before this setting is written, and its bytes. No message repeats it."""
    if (name := setting.spec.password_to) is None:
        return None
    lock = Point(name, meter.specs[name], meter.specs[name].codec, 0.0)
    key = key_path("meter", meter.name, "password")
    if meter.keys.password is None:
        raise ConfigError(f"{key}: is missing; the meter needs its password before {setting.name} is written")
    try:
        password = str(secrets.resolve(meter.keys.password, folder))
    except ValueError as error:
        raise ConfigError(f"{key}: {error}") from None
    try:
        return lock, encode(lock, password if lock.spec.is_text else parse_number(password), order)
    except ValueError:
        raise ConfigError(f"{key}: does not fit {name}, which is a {lock.spec.type}") from None


def wire_bytes(point: Point, text: str, order: Order) -> bytes:
    try:
        return encode(point, text if point.spec.type == "text" else _checked_number(point.spec, text), order)
    except ValueError as error:
        raise ConfigError(f"{point.name}: {error}") from None


def _checked_number(spec: PointSpec, text: str) -> Decimal:
    if spec.codes:
        for code, name in spec.codes.items():
            if text.strip() == str(code) or units.spelling(text) == units.spelling(name):
                return Decimal(code)
        raise ValueError(f'"{text}" is not one of its settings; {suggest(text, spec.codes.values())}')
    number = parse_number(_SWITCH_WORDS.get(text.lower(), text) if spec.table is Table.COIL else text)
    allowed = (Decimal(1),) if spec.action else spec.write_values
    if allowed and number not in allowed:
        raise ValueError(f"takes only {' or '.join(map(str, allowed))}, not {text}")
    if spec.min is not None and number < spec.min:
        raise ValueError(f"{text} is below its min, {spec.min}")
    if spec.max is not None and number > spec.max:
        raise ValueError(f"{text} is above its max, {spec.max}")
    return number


def requests_for(meter: Meter, point: Point, data: bytes) -> list[Request]:
    address, register, keys = meter.address, point.spec.register or 0, meter.keys
    if point.spec.table is Table.COIL:
        return [pdu.write_coil(address, register, any(data))]
    if len(data) > 2 * point.codec.registers:
        if keys.high_byte_offset is None:
            raise ConfigError(f"{point.name}: writing a {point.spec.type} needs `high_byte_offset` in the profile")
        return [
            pdu.write_register(address, register, data[2:]),
            pdu.write_register(address, register + keys.high_byte_offset, data[:2]),
        ]
    if len(data) == 2 and Function.WRITE_REGISTER in keys.functions:
        return [pdu.write_register(address, register, data)]
    try:
        return [pdu.write_registers(address, register, data, meter.bytes_per_address(point))]
    except ValueError as error:
        raise ConfigError(f"{point.name}: {error}; make two shorter points of it") from None
