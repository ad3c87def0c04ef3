"""Listens to another master, trying serial settings in turn until its requests can be made out."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from meterd.bus.driver import link_for
from meterd.bus.link.base import Link, SettingsRefused
from meterd.bus.monitor import gather
from meterd.bus.protocol.sniffer import Answered, Asked, BusEvent, Junk, Sniffer
from meterd.bus.protocol.traffic import PIECE_PAUSE
from meterd.commissioning.survey import Survey
from meterd.config.site import Access, Bus, SerialSettings

_BAUDS = (9600, 19200, 38400, 115200, 4800, 57600, 2400, 1200)
_TIMEOUT = 1.0
_TIME_FOR_A_SETTING = 1.5  # from the first byte that is heard with it
_JUNK_FOR_A_SETTING = 600  # more than two of the longest frames


def _proves_the_settings(events: Iterable[BusEvent]) -> bool:
    """One checksum can be right by chance."""
    sound = (isinstance(r, Asked) or (isinstance(r, Answered) and r.outcome.is_answer) for r in events)
    return sum(sound) >= 2


def settings_to_try(line: Bus, given: dict[str, Any]) -> list[SerialSettings]:
    """`given` are the settings that the user has fixed. A gateway's cannot be changed from here."""
    serial = line.serial._replace(**given)
    if line.port.endpoint:
        return [serial]
    bauds = [serial.baud] if "baud" in given else dict.fromkeys((serial.baud, *_BAUDS))
    parities = [serial.parity] if "parity" in given else dict.fromkeys((serial.parity, "none", "even"))
    return [serial._replace(baud=baud, parity=parity) for parity in parities for baud in bauds]


class Listener:
    def __init__(self, bus: Bus, until: float, tell: Callable[[str], None], show: Callable[[BusEvent], None]) -> None:
        """`tell` takes news of the search, and `show` all that is heard."""
        self._tell, self._show_event = tell, show
        self.bus, self._until = bus, until
        self.survey, self.bytes_heard = Survey(), 0
        self._link: Link = link_for(bus)

    async def run(self, choices: list[SerialSettings]) -> None:
        try:
            await self._link.open()
            self._tell(f"Listening on {self.bus.port.name}. Press Ctrl-C to end.")
            sniffer = await self._find_settings(choices) if len(choices) > 1 else self._begin(choices[0])
            while sniffer and self._is_time_left():
                self._show(await self._next(sniffer))
            self._show(sniffer.tick(math.inf) if sniffer else [])
        finally:
            await self._link.close()

    def stop(self) -> None:
        self._until = 0.0

    def _is_time_left(self) -> bool:
        return self._link.now() < self._until

    def _begin(self, serial: SerialSettings) -> Sniffer:
        self._link.configure(serial)
        self.bus = replace(self.bus, serial=serial)
        return Sniffer(self.bus.port.framing, lambda _: Access(serial, _TIMEOUT), lambda request: request)

    async def _next(self, sniffer: Sniffer) -> list[BusEvent]:
        data, at = await gather(self._link, self._link.now() + PIECE_PAUSE)
        self.bytes_heard += len(data)
        return sniffer.hear(data, at) if data else sniffer.tick(at)

    async def _find_settings(self, choices: list[SerialSettings]) -> Sniffer | None:
        for serial in itertools.cycle(choices):
            if not self._is_time_left():
                break
            with contextlib.suppress(SettingsRefused):
                if events := await self._try(sniffer := self._begin(serial)):
                    self._tell(f"The line runs at {serial}.")
                    self._show(events)
                    return sniffer
            await self._link.sleep_until(self._link.now() + 0.001)
        return None

    async def _try(self, sniffer: Sniffer) -> list[BusEvent]:
        """What was heard, if it shows that the settings are right. Silence shows nothing, so it is waited out."""
        events: list[BusEvent] = []
        heard_before, give_up = self.bytes_heard, math.inf
        while self._is_time_left() and not _proves_the_settings(events):
            events += await self._next(sniffer)
            if any(isinstance(event, Asked) for event in events):
                has_failed = sum(len(r.data) for r in events if isinstance(r, Junk)) > _JUNK_FOR_A_SETTING
            else:
                give_up = (
                    min(give_up, self._link.now() + _TIME_FOR_A_SETTING) if self.bytes_heard > heard_before else give_up
                )
                has_failed = self._link.now() > give_up or self.bytes_heard > heard_before + _JUNK_FOR_A_SETTING
            if has_failed:
                return []
        return events if any(isinstance(event, Asked) for event in events) else []

    def _show(self, events: Iterable[BusEvent]) -> None:
        for event in events:
            self.survey.add(event)
            self._show_event(event)
