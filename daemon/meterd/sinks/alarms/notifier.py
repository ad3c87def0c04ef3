"""Feeds a sink that tells a person: alarms go through the `Pacer`, and come out as messages.

What is held back needs no file of its own. Alarms are read ahead of the cursor, which stays at the last raising of
any alarm whose state is still untold. After a restart they are read again from there, and told in one message.
"""

import asyncio
import time
from collections.abc import Callable

from meterd.history.read.outbox import Parcel
from meterd.model import Event, SiteState
from meterd.sinks.alarms.message import NoticeOptions, NoticeSink, compose
from meterd.sinks.alarms.pacing import Key, Pacer, is_raising, key_of
from meterd.sinks.base import Refused
from meterd.sinks.retry import CALL_TIMEOUT


class Teller:
    """It outlives the sink's failures, after each of which the sink is made anew."""

    def __init__(self, options: NoticeOptions, give_up: Callable[[str, str], None]) -> None:
        self._pacer, self._give_up = Pacer(options.remind_every, options.settle_time), give_up
        self.read_to = 0  # the number of the next event to read
        self._replay_from: dict[Key, int] = {}
        self._heard_ahead: dict[Event, Event] = {}  # alarms that are not stored yet, each with its timeless form

    @property
    def told_to(self) -> int:
        """How far the cursor may move."""
        return min((self._replay_from.get(key, self.read_to) for key in self._pacer.untold), default=self.read_to)

    def start_at(self, number: int) -> None:
        """The history has been opened, or replaced by another file."""
        self.read_to = number
        self._replay_from.clear()

    def hear_stored(self, parcel: Parcel[Event], end: int) -> None:
        """Events from `end` on are left for later, as they may yet be announced as unsaved."""
        for number, event in zip(parcel.numbers, parcel.rows, strict=True):
            if number >= end:
                break
            if is_raising(event) or key_of(event) not in self._replay_from:
                self._replay_from[key_of(event)] = number
            timeless = _timeless(event)
            if twin := next((heard for heard, form in self._heard_ahead.items() if form == timeless), None):
                del self._heard_ahead[twin]
            else:
                self._pacer.hear(event, _moment_of(event))
        self.read_to = min(parcel.end, end)

    def hear_unsaved(self, event: Event) -> None:
        """One that the history has not been able to take. It is announced again and again until it has."""
        if event not in self._heard_ahead:
            self._heard_ahead[event] = _timeless(event)
            self._pacer.hear(event, _moment_of(event))

    async def tell(self, sink: NoticeSink, state: SiteState) -> None:
        """Sends the message that is due, if any. One that is refused is tried again, and never given up."""
        alarms = [meter.alarm for meter in state.meters] + [p.alarm for meter in state.meters for p in meter.points]
        standing = {alarm: _moment_of(alarm) for alarm in alarms if alarm}
        now = time.monotonic()
        self._pacer.set_standing(standing, now)
        if not (items := self._pacer.due(now)):
            return
        notice = compose(items, sink.context)
        try:
            await asyncio.wait_for(sink.notify(notice), CALL_TIMEOUT)
        except Refused as refusal:
            if not refusal.rest_was_stored:
                raise
            self._give_up(f'"{notice.title}" in part', str(refusal))  # to repeat it would flood those who have it
        self._pacer.told(notice.items, now)


def _timeless(event: Event) -> Event:
    """A correction of the clock may change an alarm's time before it is stored."""
    return event._replace(ts_ms=0, gateway="")


def _moment_of(event: Event) -> float:
    """On the monotonic clock. It is never in the future, so a wrong wall clock cannot hold a message back."""
    return time.monotonic() - max(0.0, time.time() - event.ts_ms / 1000)
