"""Values to and from the bytes of a meter's registers."""

import functools
import math
import struct
from dataclasses import dataclass, field, replace
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple


class Order(StrEnum):
    """A is the most significant byte. Longer values reverse all their words as CDAB does its two."""

    ABCD = "ABCD"
    CDAB = "CDAB"
    BADC = "BADC"
    DCBA = "DCBA"

    @property
    def within_words(self) -> "Order":
        return Order.BADC if self in (Order.BADC, Order.DCBA) else Order.ABCD

    def apply(self, data: bytes) -> bytes:
        """Wire order to most-significant-first, and equally back."""
        if self is Order.ABCD:
            return data
        if self is Order.DCBA:
            return data[::-1]
        swapped = bytearray(data)
        swapped[0::2], swapped[1::2] = data[1::2], data[0::2]
        return bytes(swapped if self is Order.BADC else swapped[::-1])


class BadValue(ValueError):
    """The bytes hold no value of this type, or the value does not fit the type."""


class NotANumber(BadValue):
    """A float's NaN or infinity."""


@dataclass(frozen=True, slots=True)
class Codec:
    """An integer of `size` bytes, and the base of the other types. Bytes are most significant first."""

    size: int
    signed: bool = False

    @property
    def registers(self) -> int:
        """How many addresses the value takes."""
        return self.size // 2

    def decode(self, data: bytes) -> int | float | str:
        return int.from_bytes(data, signed=self.signed)

    def encode(self, value: Decimal) -> bytes:
        lowest = -(1 << 8 * self.size - 1) if self.signed else 0
        return _whole(value, lowest, lowest + (1 << 8 * self.size) - 1).to_bytes(self.size, signed=self.signed)


def _whole(value: Decimal, lowest: int, highest: int) -> int:
    if not lowest <= value <= highest or value != int(value):
        raise BadValue(f"the register takes whole numbers from {lowest} to {highest}, not {value}")
    return int(value)


@dataclass(frozen=True, slots=True)
class BitField(Codec):
    lowest: int = 0
    count: int = 1

    def decode(self, data: bytes) -> int:
        bits = int.from_bytes(data) >> self.lowest & (1 << self.count) - 1
        return bits - (1 << self.count) if self.signed and bits >> self.count - 1 else bits

    def encode(self, value: Decimal) -> bytes:
        least = -(1 << self.count - 1) if self.signed else 0
        mask = (1 << self.count) - 1
        return ((_whole(value, least, least + mask) & mask) << self.lowest).to_bytes(self.size)


@dataclass(frozen=True, slots=True)
class SignMagnitude(Codec):
    """The top bit is the sign and the rest the size, where other integers are in two's complement."""

    def decode(self, data: bytes) -> int:
        return _from_sign_magnitude(int.from_bytes(data), 8 * self.size)

    def encode(self, value: Decimal) -> bytes:
        return _to_sign_magnitude(value, 8 * self.size).to_bytes(self.size)


@dataclass(frozen=True, slots=True)
class SignMagnitudeField(BitField):
    def decode(self, data: bytes) -> int:
        return _from_sign_magnitude(int.from_bytes(data) >> self.lowest, self.count)

    def encode(self, value: Decimal) -> bytes:
        return (_to_sign_magnitude(value, self.count) << self.lowest).to_bytes(self.size)


def _from_sign_magnitude(bits: int, width: int) -> int:
    sign = 1 << width - 1
    return -(bits % sign) if bits & sign else bits % sign


def _to_sign_magnitude(value: Decimal, width: int) -> int:
    sign = 1 << width - 1
    return abs(_whole(value, 1 - sign, sign - 1)) | (sign if value < 0 else 0)


class Base10000(Codec):
    """Four decimal digits in each register. In a negative value, every register is negative or zero."""

    def decode(self, data: bytes) -> int:
        top, *rest = (int.from_bytes(data[i : i + 2], signed=self.signed) for i in range(0, self.size, 2))
        # The top register has nowhere to carry to, so some meters let it pass 9999.
        if any(abs(group) > 9999 for group in rest) or min(top, *rest) < 0 < max(top, *rest):
            raise BadValue(f"0x{data.hex().upper()} is not a number in base 10000")
        return functools.reduce(lambda value, group: value * 10_000 + group, rest, top)

    def encode(self, value: Decimal) -> bytes:
        largest = (0x8000 if self.signed else 0x10000) * 10_000 ** (self.registers - 1) - 1
        left, groups = abs(_whole(value, -largest if self.signed else 0, largest)), []
        for place in reversed(range(self.registers)):
            group, left = divmod(left, 10_000**place)
            groups.append((-group if value < 0 else group).to_bytes(2, signed=self.signed))
        return b"".join(groups)


class Exponent8(Codec):
    """A signed power of ten in the top byte, over a 24-bit integer."""

    def decode(self, data: bytes) -> float:
        return float(f"{int.from_bytes(data[1:], signed=self.signed)}e{int.from_bytes(data[:1], signed=True)}")

    def encode(self, value: Decimal) -> bytes:
        exponent = int(value.normalize().as_tuple().exponent)
        try:
            return Codec(1, signed=True).encode(Decimal(exponent)) + Codec(3, self.signed).encode(
                value.scaleb(-exponent)
            )
        except BadValue:
            kind = "a signed" if self.signed else "an unsigned"
            raise BadValue(f"{value} is not {kind} 24-bit number times a power of ten") from None


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise NotANumber(f'{value}, a meter\'s way to say "not available"')
    return value


class HalfFloat(Codec):
    """Given exactly: with three digits of precision, a shorter decimal would be a visibly different number."""

    def decode(self, data: bytes) -> float:
        return _finite(struct.unpack(">e", data)[0])

    def encode(self, value: Decimal) -> bytes:
        if abs(value) > 65504:
            raise BadValue(f"{value} is too large for a float16")
        return struct.pack(">e", float(value))


class Float(Codec):
    def decode(self, data: bytes) -> float:
        exact = _finite(struct.unpack(">f" if self.size == 4 else ">d", data)[0])
        if self.size == 8:
            return exact
        # Below six digits nothing is gained, as %g drops trailing zeros; subnormals hold fewer.
        for digits in range(6 if abs(exact) > 1e-37 else 1, 9):
            short = float(f"{exact:.{digits}g}")
            if struct.pack(">f", short) == data:
                return short
        return float(f"{exact:.9g}")

    def encode(self, value: Decimal) -> bytes:
        if abs(float(value)) > (3.4028235e38 if self.size == 4 else 1.79e308):
            raise BadValue(f"{value} is too large for a float{8 * self.size}")
        return struct.pack(">f" if self.size == 4 else ">d", float(value))


class FourQuadrant(Float):
    """A power factor from -2 to 2, where the part beyond ±1 is folded back. Lead or lag is not kept."""

    def decode(self, data: bytes) -> float:
        coded = Decimal(repr(super().decode(data)))
        if abs(coded) > 2:
            raise BadValue(f"{coded} is not a four-quadrant power factor, which runs from -2 to 2")
        return float(coded if abs(coded) <= 1 else Decimal(2).copy_sign(coded) - coded)

    def encode(self, value: Decimal) -> bytes:
        if abs(value) > 1:
            raise BadValue(f"a power factor runs from -1 to 1, not {value}")
        return super().encode(value)


class Bcd(Codec):
    def decode(self, data: bytes) -> int:
        if not data.hex().isdigit():
            raise BadValue(f"0x{data.hex().upper()} is not BCD")
        return int(data.hex())

    def encode(self, value: Decimal) -> bytes:
        return bytes.fromhex(str(_whole(value, 0, 100**self.size - 1)).zfill(2 * self.size))


class Text(Codec):
    def decode(self, data: bytes) -> str:
        text = data.lstrip(b"\0").partition(b"\0")[0].rstrip(b"\xff").decode("latin-1")
        return "".join(letter if letter.isprintable() else " " for letter in text).strip()

    def encode_text(self, text: str) -> bytes:
        if not text.isascii() or len(text) > self.size:
            raise BadValue(f"the registers take at most {self.size} ASCII characters")
        return text.encode().ljust(self.size)


class WideText(Text):
    """One letter in the low byte of each register."""

    def decode(self, data: bytes) -> str:
        return super().decode(data[1::2])

    def encode_text(self, text: str) -> bytes:
        return b"".join(bytes([0, letter]) for letter in Text(self.registers).encode_text(text))


class Layout24(NamedTuple):
    sign_bit: int
    codes: range
    largest: int
    largest_negative: int
    exponent_of_code_0: int


@dataclass(frozen=True, slots=True)
class Decimal24(Codec):
    """Sign, decimal-point code and magnitude in three bytes, sent as four from a single address."""

    layout: Layout24 = field(kw_only=True)

    @property
    def registers(self) -> int:
        return 1

    def decode(self, data: bytes) -> float:
        bits, layout = int.from_bytes(data[1:]), self.layout
        negative = bits >> layout.sign_bit & 1
        bits &= ~(1 << layout.sign_bit)
        code, magnitude = bits >> 20, bits & 0xFFFFF
        if code not in layout.codes or magnitude > layout.largest:
            raise BadValue(f"0x{data[1:].hex().upper()} is not a number that the meter can display")
        return float(f"{-magnitude if negative else magnitude}e{layout.exponent_of_code_0 - code}")

    def encode(self, value: Decimal) -> bytes:
        layout = self.layout
        largest = layout.largest_negative if value < 0 else layout.largest
        # The decimals as typed come first, since the meter displays them.
        typed = layout.exponent_of_code_0 - int(value.as_tuple().exponent)
        for code in sorted(layout.codes, key=lambda code: abs(code - typed)):
            magnitude = abs(value).scaleb(code - layout.exponent_of_code_0)
            if magnitude <= largest and magnitude == int(magnitude):
                return ((value < 0) << layout.sign_bit | code << 20 | int(magnitude)).to_bytes(4)
        raise BadValue(f"{value} has more digits than the meter holds (at most {largest}, point aside)")


_BYTES: dict[str, BitField] = {
    "uint8": BitField(2, count=8),
    "int8": BitField(2, signed=True, count=8),
    "int8_signmag": SignMagnitudeField(2, signed=True, count=8),
}
_BINARY: dict[str, Codec] = {
    **{f"uint{8 * size}": Codec(size) for size in (2, 4, 6, 8)},
    **{f"int{8 * size}": Codec(size, signed=True) for size in (2, 4, 6, 8)},
    **{f"int{8 * size}_signmag": SignMagnitude(size, signed=True) for size in (2, 4, 6, 8)},
}
_FIXED: dict[str, Codec] = {
    **_BINARY,
    **{f"uint{8 * size}_base10000": Base10000(size) for size in (4, 6, 8)},
    **{f"int{8 * size}_base10000": Base10000(size, signed=True) for size in (4, 6, 8)},
    "exp8_uint24": Exponent8(4),
    "exp8_int24": Exponent8(4, signed=True),
    "float16": HalfFloat(2),
    "power_factor_4q": FourQuadrant(4),
    **{f"float{8 * size}": Float(size) for size in (4, 8)},
    **{f"bcd{8 * size}": Bcd(size) for size in (2, 4, 8)},
    "decimal24": Decimal24(4, layout=Layout24(23, range(1, 7), 999_999, 99_999, 1)),
    "scale24": Decimal24(4, layout=Layout24(19, range(16), 499_999, 499_999, 1)),
    "offset24": Decimal24(4, layout=Layout24(23, range(8), 999_999, 999_999, 2)),
}
TYPES = ("bit", *_BYTES, *_FIXED, "text")
BYTE_TYPES = tuple(_BYTES)
BINARY_TYPES = (*_BYTES, *_BINARY)  # those of which `bit` can pick a part


def codec_for(
    type_name: str, bit: int | None = None, bit_count: int = 1, registers: int = 1, letters_per_register: int = 2
) -> Codec:
    if type_name == "text":
        return Text(2 * registers) if letters_per_register == 2 else WideText(2 * registers)
    if type_name in _BYTES:
        return replace(_BYTES[type_name], lowest=bit or 0)
    if type_name == "bit":
        return BitField(2, lowest=bit or 0, count=bit_count)
    whole = _FIXED[type_name]
    part = SignMagnitudeField if isinstance(whole, SignMagnitude) else BitField
    return whole if bit is None else part(whole.size, whole.signed, bit, bit_count)
