"""Requests and exception codes, as the Modbus application protocol defines them."""

import struct
from enum import IntEnum, StrEnum
from typing import NamedTuple

MAX_REGISTERS = 125
MAX_REGISTERS_WRITTEN = 123
MAX_BITS = 2000
EXCEPTION_FLAG = 0x80
# Function 43 carries other protocols. Its type 14 with code 1 reads a device's maker, product code and revision.
READ_DEVICE_NAMES = bytes([43, 14, 1])


class Function(IntEnum):
    READ_COILS = 1
    READ_DISCRETE = 2
    READ_HOLDING = 3
    READ_INPUT = 4
    WRITE_COIL = 5
    WRITE_REGISTER = 6
    DIAGNOSTICS = 8
    WRITE_COILS = 15
    WRITE_REGISTERS = 16
    IDENTIFY = 17


WRITES = (Function.WRITE_COIL, Function.WRITE_REGISTER, Function.WRITE_COILS, Function.WRITE_REGISTERS)


class Table(StrEnum):
    """In the order of the functions that read them."""

    COIL = "coil"
    DISCRETE = "discrete"
    HOLDING = "holding"
    INPUT = "input"

    @property
    def function(self) -> int:
        return _TABLES.index(self) + 1

    @property
    def holds_bits(self) -> bool:
        return self in (Table.COIL, Table.DISCRETE)

    def data_size(self, count: int) -> int:
        return (count + 7) // 8 if self.holds_bits else 2 * count

    def cut(self, data: bytes, offset: int, count: int, width: int = 2) -> bytes:
        """What a read of `count` addresses from `offset` within this reply would have brought."""
        if self.holds_bits:
            bits = (int.from_bytes(data, "little") >> offset) & ((1 << count) - 1)
            return bits.to_bytes(self.data_size(count), "little")
        return data[offset * width : (offset + count) * width]

    def part(self, wanted: range, size: int, whole: range, data: bytes) -> bytes | None:
        """The `size` bytes that a read of `wanted` would have brought, if the reply to `whole` holds them."""
        width = len(data) // len(whole)
        is_within = whole.start <= wanted.start and wanted.stop <= whole.stop
        is_as_wide = self.holds_bits or size == len(wanted) * width
        return self.cut(data, wanted.start - whole.start, len(wanted), width) if is_within and is_as_wide else None


_TABLES = tuple(Table)


class ExceptionCode(IntEnum):
    ILLEGAL_FUNCTION = 1
    ILLEGAL_DATA_ADDRESS = 2
    ILLEGAL_DATA_VALUE = 3
    DEVICE_FAILURE = 4
    ACKNOWLEDGE = 5
    DEVICE_BUSY = 6
    NEGATIVE_ACKNOWLEDGE = 7
    MEMORY_PARITY_ERROR = 8
    GATEWAY_PATH_UNAVAILABLE = 10
    GATEWAY_TARGET_FAILED_TO_RESPOND = 11


# What a meter says to a read that spans a hole, or is too long for it.
REFUSALS_OF_RANGE = (ExceptionCode.ILLEGAL_DATA_ADDRESS, ExceptionCode.ILLEGAL_DATA_VALUE)


def describe_exception(code: int) -> str:
    names = {known.value: known.name.lower().replace("_", " ") for known in ExceptionCode}
    return f"exception {code} ({names.get(code, 'not a standard code')})"


class Request(NamedTuple):
    address: int
    pdu: bytes
    data_size: int = 0  # bytes that a read brings back
    is_secret: bool = False  # it carries a password

    @property
    def function(self) -> int:
        return self.pdu[0]

    @property
    def is_read(self) -> bool:
        return self.function <= Function.READ_INPUT

    @property
    def is_write(self) -> bool:
        return self.function in WRITES

    @property
    def table(self) -> Table:
        """Of a read or a write."""
        if self.is_read:
            return _TABLES[self.function - 1]
        return Table.COIL if self.function in (Function.WRITE_COIL, Function.WRITE_COILS) else Table.HOLDING

    @property
    def span(self) -> range:
        """The addresses that a read or a write touches."""
        start, count = struct.unpack(">HH", self.pdu[1:5])
        return range(start, start + (1 if self.is_mirrored else count))

    @property
    def is_mirrored(self) -> bool:
        """Its good reply is the request itself, so an adapter's echo looks like success."""
        return self.function in (Function.WRITE_COIL, Function.WRITE_REGISTER, Function.DIAGNOSTICS)


def read(address: int, table: Table, start: int, count: int, data_size: int | None = None) -> Request:
    """`data_size` is for meters that answer with more bytes than `count` implies."""
    limit = MAX_BITS if table.holds_bits else MAX_REGISTERS
    if not (1 <= count <= limit and 0 <= start <= 0x10000 - count):
        raise ValueError(f"cannot read {count} from {table} {start}: 1 to {limit} at once, within 0 to 65535")
    return Request(address, struct.pack(">BHH", table.function, start, count), data_size or table.data_size(count))


def write_coil(address: int, coil: int, on: bool) -> Request:
    return Request(address, struct.pack(">BHH", Function.WRITE_COIL, coil, 0xFF00 if on else 0))


def write_register(address: int, register: int, word: bytes) -> Request:
    return Request(address, struct.pack(">BH2s", Function.WRITE_REGISTER, register, word))


def write_registers(address: int, start: int, data: bytes, bytes_per_address: int = 2) -> Request:
    if len(data) > 2 * MAX_REGISTERS_WRITTEN:
        raise ValueError(f"one write takes {MAX_REGISTERS_WRITTEN} registers at most, not {len(data) // 2}")
    head = struct.pack(">BHHB", Function.WRITE_REGISTERS, start, len(data) // bytes_per_address, len(data))
    return Request(address, head + data)


def ping(address: int, data: bytes = b"\xaa\x55") -> Request:
    return Request(address, struct.pack(">BH", Function.DIAGNOSTICS, 0) + data)


def identify(address: int) -> Request:
    return Request(address, bytes([Function.IDENTIFY]))


def device_names(address: int) -> Request:
    return Request(address, READ_DEVICE_NAMES + b"\0")


def parse_device_names(data: bytes) -> list[bytes]:
    """`data` follows the reply's first three bytes: four of header, then each name's number, length and text."""
    names, place = [], 4
    while place + 2 <= len(data):
        end = place + 2 + data[place + 1]
        names.append(data[place + 2 : end])
        place = end
    return names


def parse_request(address: int, pdu: bytes) -> Request | None:
    """None unless this is a sound request with one of the functions above."""
    function = pdu[0]
    if function == Function.IDENTIFY:
        return Request(address, pdu) if len(pdu) == 1 else None
    if len(pdu) < 5:
        return None
    start, count = struct.unpack(">HH", pdu[1:5])
    if function in (Function.WRITE_COILS, Function.WRITE_REGISTERS):
        size = (Table.COIL if function == Function.WRITE_COILS else Table.HOLDING).data_size(count)
        return Request(address, pdu) if count and len(pdu) == 6 + size and pdu[5] == size else None
    if len(pdu) > 5 or not function:
        return None
    if function <= Function.READ_INPUT:
        try:
            return read(address, _TABLES[function - 1], start, count)
        except ValueError:
            return None
    request = Request(address, pdu)
    return request if request.is_mirrored else None


def with_wide_registers(request: Request) -> Request:
    """The same read, of a meter that has four bytes at each address."""
    is_wide = request.function in (Function.READ_HOLDING, Function.READ_INPUT) and request.data_size <= MAX_REGISTERS
    return request._replace(data_size=2 * request.data_size) if is_wide else request
