"""Single requests to one address, for the commands that examine a meter."""

from typing import Any, NamedTuple

from meterd.cli.session import Call
from meterd.modbus.pdu import ExceptionCode
from meterd.recognition.catalogue import Patience
from meterd.recognition.seen import Read

_PASSING_EXCEPTIONS = (ExceptionCode.ACKNOWLEDGE, ExceptionCode.DEVICE_BUSY)


class Prober(NamedTuple):
    call: Call
    bus: str
    address: int
    serial: dict[str, Any]
    timeout: float | None = None

    async def ask(self, patience: Patience, **request: Any) -> Any:
        """`request` is a `read`, or else a `function`."""
        line = {"bus": self.bus, "address": self.address, "serial": self.serial}
        timeout = self.timeout and max(self.timeout, patience.timeout)
        waits = {"timeout": timeout, "silence": patience.silence, "spacing": patience.spacing}
        return await self.call("probe", **line, **waits, **{"read": None} | request)

    async def read(self, read: Read, patience: Patience, tries: int) -> tuple[bytes | None, bool]:
        """The data if any came, and whether the meter gave a definite answer."""
        for _ in range(tries):
            reply = await self.ask(patience, read=list(read))
            # A sound frame of another length is this meter's way to say that it has no such value.
            if reply["is_a_frame"] or (reply["answered"] and reply["exception"] not in _PASSING_EXCEPTIONS):
                return None if reply["data"] is None else bytes.fromhex(reply["data"]), True
        return None, False
