"""Checks that a serial gateway's replies belong to the requests that they follow. No I/O and no clock.

A gateway can fall one reply behind and stay there. Replies of one length then pass for each other without end. So
now and then a read of another length goes just before a poll. If that poll is answered, the gateway is in step.
"""

import math
from enum import Enum, auto

from meterd.bus.protocol.outcome import Outcome
from meterd.modbus import pdu
from meterd.modbus.pdu import Request

_CHECK_INTERVAL = 600.0


class _Step(Enum):
    UNCHECKED = auto()
    CHECKING = auto()
    IN_STEP = auto()


class Pairing:
    def __init__(self) -> None:
        self._step, self._checked_at = _Step.UNCHECKED, -math.inf
        self._check = Request(0, b"")
        self._has_come_out_of_turn = False
        self._exchanges = 0  # on this connection

    def connected(self) -> None:
        if self._exchanges > 1:  # a gateway that hangs up after each reply would never get past the check
            self._step = _Step.UNCHECKED
        self._exchanges = 0

    def check_before(self, poll: Request, now: float) -> Request | None:
        """What must be sent in its place first."""
        self._exchanges += 1
        if self._step is _Step.IN_STEP and now < self._checked_at + _CHECK_INTERVAL:
            return None
        if self._step is _Step.CHECKING and (poll.address, poll.data_size) != (
            self._check.address,
            self._check.data_size,
        ):
            return None
        shortest = poll.table.data_size(1)
        count = 1 if poll.data_size > shortest else 9 if poll.table.holds_bits else 2
        self._check = pdu.read(poll.address, poll.table, min(poll.span.start, 0x10000 - count), count)
        self._step, self._has_come_out_of_turn = _Step.CHECKING, False
        return self._check

    def came_out_of_turn(self, address: int) -> None:
        self._has_come_out_of_turn |= address == self._check.address

    def is_out_of_step(self, outcome: Outcome) -> bool:
        """Takes the outcome of each poll."""
        if self._step is not _Step.CHECKING:
            return False
        self._step, self._checked_at = _Step.UNCHECKED if outcome.data is None else _Step.IN_STEP, outcome.at
        return outcome.data is None and self._has_come_out_of_turn
