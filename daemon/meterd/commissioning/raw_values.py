"""What unknown registers would hold in each type and byte order."""

from typing import Any

from meterd.modbus.codecs import BadValue, Order, codec_for

_RAW_TYPES = (
    "uint16",
    "int16",
    "bcd16",
    "text",
    *(kind + bits for bits in ("32", "64") for kind in ("uint", "int", "float", "bcd")),
)


def interpretations(register: int, data: bytes) -> list[dict[str, Any]]:
    """Every value that could start at this register, with a column for each order."""
    as_hex = {str(order): order.apply(data[:2]).hex().upper() for order in Order}
    rows: list[dict[str, Any]] = [{"register": register, "type": "hex", **as_hex}]
    for type_name in _RAW_TYPES:
        codec, row = codec_for(type_name), dict[str, Any](register=register, type=type_name)
        if codec.size <= len(data):
            for order in Order:
                try:
                    row[order] = codec.decode(order.apply(data[: codec.size]))
                except BadValue:
                    row[order] = None
        if any(row.get(order) not in (None, "") for order in Order):
            rows.append(row)
    return rows
