"""meterd listen"""

import asyncio
import contextlib
import itertools
import math
import signal
import sys
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from meterd.bus.driver import link_for
from meterd.bus.link.base import Link, SettingsRefused
from meterd.bus.monitor import gather
from meterd.bus.protocol.sniffer import Answered, Asked, BusEvent, Junk, Sniffer
from meterd.bus.protocol.traffic import PIECE_PAUSE
from meterd.cli.common import DURATION, config_option, run_async
from meterd.cli.session import choose_bus, line_options
from meterd.commissioning.survey import Survey, in_words
from meterd.config.site import Access, Bus, Port, SerialSettings
from meterd.inputs.problems import ConfigError
from meterd.modbus.framing import TCP
from meterd.profiles.profile import PARITIES

_BAUDS = (9600, 19200, 38400, 115200, 4800, 57600, 2400, 1200)
_TIMEOUT = 1.0
_TIME_FOR_A_SETTING = 1.5  # from the first byte that is heard with it
_JUNK_FOR_A_SETTING = 600  # more than two of the longest frames


@click.command()
@config_option
@line_options
@click.option("--baud", type=click.IntRange(300, 4_000_000), help="Found by trying, if it is left out.")
@click.option("--parity", type=click.Choice(PARITIES, case_sensitive=False))
@click.option("--duration", type=DURATION, help="How long to listen; by default, until Ctrl-C.")
def listen(
    config: Path, port: Port | None, bus: str | None, use_ascii: bool, rs485: bool, duration: float | None, **given: Any
) -> None:
    """Show another master's traffic, and end with the profiles that fit and config to paste. Sends nothing.

    Exits with 1 if it hears no request.
    """
    site, bus = choose_bus(config, port, bus, use_ascii, rs485)
    line = site.buses[bus]
    if line.port.framing is TCP:
        raise ConfigError("other clients cannot be heard over Modbus TCP; give a serial port, or rtu+tcp://")
    serial = line.serial._replace(**{key: value for key, value in given.items() if value})
    bauds = [serial.baud] if given["baud"] or line.port.endpoint else list(dict.fromkeys((serial.baud, *_BAUDS)))
    parities = (
        [serial.parity] if given["parity"] or line.port.endpoint else dict.fromkeys((serial.parity, "none", "even"))
    )
    choices = [serial._replace(baud=baud, parity=parity) for parity in parities for baud in bauds]
    listener = _Listener(replace(line, serial=serial), time.monotonic() + (duration or math.inf))
    try:
        run_async(listener.run(choices))
    finally:  # also when the adapter is unplugged
        if listener.survey.is_empty:
            click.echo(_why_nothing(listener.bytes_heard), err=True)
        else:
            click.echo(listener.survey.summary(listener.bus, is_parity_known=len(parities) == 1))
    sys.exit(1 if listener.survey.is_empty else 0)


def _why_nothing(bytes_heard: int) -> str:
    if bytes_heard:
        return f"{bytes_heard} bytes were heard, but no request. Swap A and B, or give --baud, --parity or --ascii."
    return "Nothing was heard. Check the A and B wires, and that the other master is polling."


def _proves_the_settings(events: Iterable[BusEvent]) -> bool:
    """One checksum can be right by chance."""
    sound = (isinstance(r, Asked) or (isinstance(r, Answered) and r.outcome.is_answer) for r in events)
    return sum(sound) >= 2


class _Listener:
    def __init__(self, bus: Bus, until: float) -> None:
        self.bus, self._until = bus, until
        self.survey, self.bytes_heard = Survey(), 0
        self._link: Link = link_for(bus)

    async def run(self, choices: list[SerialSettings]) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self._stop)
        try:
            await self._link.open()
            click.echo(f"Listening on {self.bus.port.name}. Press Ctrl-C to end.", err=True)
            sniffer = await self._find_settings(choices) if len(choices) > 1 else self._begin(choices[0])
            while sniffer and self._is_time_left():
                self._show(await self._next(sniffer))
            self._show(sniffer.tick(math.inf) if sniffer else [])
        finally:
            await self._link.close()

    def _stop(self) -> None:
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
                    click.echo(f"The line runs at {serial}.", err=True)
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
            click.echo(in_words(event))
