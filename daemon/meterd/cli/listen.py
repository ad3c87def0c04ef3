"""meterd listen"""

import asyncio
import math
import signal
import sys
import time
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import click

from meterd.bus.protocol.sniffer import Answered, Asked, BusEvent, Junk, Unpaired
from meterd.cli.common import DURATION, config_option, echo_table, run_async
from meterd.cli.session import choose_bus, line_options
from meterd.commissioning.listen import Listener, settings_to_try
from meterd.commissioning.survey import describe_request
from meterd.config.site import Port
from meterd.inputs.problems import ConfigError
from meterd.modbus.framing import TCP
from meterd.profiles.profile import PARITIES

_MOST_BYTES_SHOWN = 32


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
    choices = settings_to_try(line, {key: value for key, value in given.items() if value})
    listener = Listener(
        replace(line, serial=choices[0]),
        time.monotonic() + (duration or math.inf),
        tell=partial(click.echo, err=True),
        show=lambda event: click.echo(_in_words(event)),
    )

    async def until_stopped() -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, listener.stop)
        await listener.run(choices)

    try:
        run_async(until_stopped())
    finally:  # also when the adapter is unplugged
        if listener.survey.is_empty:
            click.echo(_why_nothing(listener.bytes_heard), err=True)
        else:
            # All of this can be pasted into a config, since what is not config is a comment.
            click.echo("\n# What the other master asked:")
            echo_table(listener.survey.requests(), "# ")
            is_parity_known = len({choice.parity for choice in choices}) == 1
            click.echo("\n" + listener.survey.config(listener.bus, is_parity_known=is_parity_known))
    sys.exit(1 if listener.survey.is_empty else 0)


def _why_nothing(bytes_heard: int) -> str:
    if bytes_heard:
        return f"{bytes_heard} bytes were heard, but no request. Swap A and B, or give --baud, --parity or --ascii."
    return "Nothing was heard. Check the A and B wires, and that the other master is polling."


def _hex(data: bytes, group: int = 1) -> str:
    return data[:_MOST_BYTES_SHOWN].hex(" ", -group) + (f" ... ({len(data)} bytes)" if data[_MOST_BYTES_SHOWN:] else "")


def _in_words(event: BusEvent) -> str:
    match event:
        case Asked(request, at):
            values = request.pdu[3:] if request.is_mirrored else request.pdu[6:]
            text = f"to   {request.address:<3}  {describe_request(request)}"
            text += f": {_hex(values, 2)}" if values else ""
        case Answered(request, outcome):
            at, text = outcome.at, f"from {request.address:<3}  "
            if outcome.data is None:
                text += outcome.detail
            else:
                text += _hex(outcome.data, 2) if not request.is_write else "written"
        case Unpaired(frame, at):
            text = f"at   {frame.address:<3}  function {frame.pdu[0]}, not paired: {_hex(frame.pdu[1:])}"
        case Junk(data, at):
            text = f"junk      {_hex(data)}"
    moment = datetime.fromtimestamp(time.time() - time.monotonic() + at).astimezone()
    return f"{moment:%H:%M:%S}.{moment.microsecond // 1000:03}  {text}"
