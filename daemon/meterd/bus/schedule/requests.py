"""Requests from other programs, which get only the line time that polls can spare. No I/O and no clock.

One goes when no timed poll is ready, and only if it will be over before the next one is late. What must stay
true is that no client, however it asks, makes a poll miss its slot.

A request that goes unanswered is the danger: its reply stays owed, and holds up every poll whose reply would look
the same. So each silence makes the meter's untried requests wait twice as long as the last did.
"""

import asyncio
from dataclasses import dataclass
from typing import NamedTuple

from meterd.bus.protocol.exchange import Exchange
from meterd.bus.protocol.outcome import Outcome
from meterd.bus.schedule.planner import TURNAROUND, line_time
from meterd.bus.schedule.scheduler import Scheduler
from meterd.config.site import Meter
from meterd.modbus.pdu import Request
from meterd.model import Fault

LONGEST_WAIT = 5.0
_MOST_WAITING = 64
_LONGEST_PAUSE = 64  # in timeouts, of which an owed reply takes four


class NoRoom(Fault):
    """The request has not been sent, as the polls leave no time for it."""


class ClientRequest(NamedTuple):
    meter: Meter
    request: Request
    give_up_at: float
    answer: asyncio.Future[Outcome]


@dataclass(slots=True)
class _Silences:
    in_a_row: int = 0
    pause_ends: float = 0.0


class ClientQueue:
    def __init__(self) -> None:
        self._waiting: list[ClientRequest] = []
        self._silences: dict[int, _Silences] = {}

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def add(self, asked: ClientRequest) -> None:
        if len(self._waiting) >= _MOST_WAITING:
            raise NoRoom("too many requests are waiting")
        self._waiting.append(asked)

    def fail(self, error: Fault) -> None:
        while self._waiting:
            if not (answer := self._waiting.pop().answer).done():
                answer.set_exception(error)

    def expire(self, now: float) -> None:
        for asked in self._waiting:
            if now >= asked.give_up_at and not asked.answer.done():
                asked.answer.set_exception(NoRoom("the polls leave no time for it"))
        self._waiting = [asked for asked in self._waiting if not asked.answer.done()]

    def take(self, now: float, scheduler: Scheduler, holds: Exchange) -> ClientRequest | float:
        """The first that may go now, or else the time to ask again."""
        wake = min(asked.give_up_at for asked in self._waiting)
        for asked in self._waiting:
            request, access, health = asked.request, asked.meter.access, scheduler.health.get(asked.meter.name)
            held_until = max(holds.spaced_until(request, access), holds.owed_until(request, access))
            if (held_until := max(held_until, health.rested_at if health else 0.0)) > now:
                wake = min(wake, held_until)
                continue
            response_time = health.usual_response_time if health else 0.0
            size = request.data_size or len(request.pdu)
            ends = now + line_time(asked.meter, size) - TURNAROUND + response_time + access.gap
            if ends <= scheduler.spare_until(asked.meter, holds):
                self._waiting.remove(asked)
                return asked
        return wake

    def is_paused(self, address: int, now: float) -> bool:
        """Whether requests that this meter has not answered before are to stay off the line."""
        return address in self._silences and now < self._silences[address].pause_ends

    def done(self, asked: ClientRequest, outcome: Outcome, *, was_untried: bool) -> None:
        if not outcome.is_answer:
            silences = self._silences.setdefault(asked.request.address, _Silences())
            timeouts = min(2 ** (silences.in_a_row + 2), _LONGEST_PAUSE) if silences.in_a_row else 0
            silences.in_a_row = min(silences.in_a_row + 1, 8)
            silences.pause_ends = outcome.at + timeouts * asked.meter.access.timeout
        elif was_untried and outcome.data is not None:
            self._silences.pop(asked.request.address, None)
        if not asked.answer.done():
            asked.answer.set_result(outcome)
