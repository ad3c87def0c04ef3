"""Records what clients write. A stream of writes to one register, as a heartbeat is, gets few events."""

import struct
from collections.abc import Callable
from dataclasses import dataclass

from meterd.bus.protocol.outcome import Outcome
from meterd.config.site import Meter
from meterd.modbus.pdu import Request

_RECORDED_SINGLY = 10
_LONGEST_PAUSE_IN_A_STREAM = 30.0
_SUMMARY_INTERVAL = 600.0
_MOST_STREAMS = 256


@dataclass(slots=True)
class _Stream:
    recorded_at: float
    last_at: float
    writes: int = 0
    unrecorded: int = 0
    last: str = ""


class WriteLog:
    def __init__(self, on_write: Callable[[str, str, str], None]) -> None:
        self._on_write = on_write
        self._streams: dict[tuple[str, str, bytes], _Stream] = {}

    def add(self, host: str, meter: Meter, request: Request, outcome: Outcome) -> None:
        """A write that failed, or that may change a unit or byte order, is always recorded."""
        key, now = (host, meter.name, request.pdu[:3]), outcome.at
        self.flush(now - _LONGEST_PAUSE_IN_A_STREAM if len(self._streams) < _MOST_STREAMS else now)
        stream = self._streams.setdefault(key, _Stream(now, now))
        ending = "the meter confirmed it" if outcome.data is not None else f"FAILED: {_safe_detail(request, outcome)}"
        stream.last = f"Modbus client {host} wrote {_describe(request)}: {ending}"
        stream.writes, stream.unrecorded, stream.last_at = stream.writes + 1, stream.unrecorded + 1, now
        selectors = (meter.specs[name] for name in meter.selectors)
        is_routine = outcome.data is not None and not any(spec.register in request.span for spec in selectors)
        if not is_routine or stream.writes <= _RECORDED_SINGLY or now >= stream.recorded_at + _SUMMARY_INTERVAL:
            self._record(meter.name, stream)

    def flush(self, ended_by: float) -> None:
        """Records the last write of each stream that has ended."""
        for key in [key for key, stream in self._streams.items() if stream.last_at <= ended_by]:
            if (stream := self._streams.pop(key)).unrecorded:
                self._record(key[1], stream)

    def _record(self, meter: str, stream: _Stream) -> None:
        more = f", after {stream.unrecorded - 1} more such writes" if stream.unrecorded > 1 else ""
        stream.unrecorded, stream.recorded_at = 0, stream.last_at
        self._on_write(stream.last + more, meter, "")


def _describe(request: Request) -> str:
    data = request.pdu[3:] if request.is_mirrored else request.pdu[6:]
    if request.is_secret:
        values = "a password"
    elif request.table.holds_bits:
        values = f"bits {data.hex(' ')}"
    else:
        values = ", ".join(str(word) for (word,) in struct.iter_unpack(">H", data))
    return f"{values} to {request.table} {request.span.start}"


def _safe_detail(request: Request, outcome: Outcome) -> str:
    """The detail of a garbled reply quotes its bytes, which may repeat a password."""
    return str(outcome.cause) if request.is_secret and not outcome.exception else outcome.detail
