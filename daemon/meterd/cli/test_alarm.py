"""meterd test-alarm"""

import asyncio
import contextlib
import sys
import time
from pathlib import Path

import click

from meterd.cli.common import config_option, log_options, run_async
from meterd.inputs.problems import ConfigError, suggest
from meterd.model import Event
from meterd.service.setup import load_setup
from meterd.sinks.registry import SinkSetup
from meterd.sinks.retry import CALL_TIMEOUT

_DETAIL = "this is only a test, sent by `meterd test-alarm`"


@click.command("test-alarm")
@config_option
@log_options
@click.argument("names", metavar="[SINK]...", nargs=-1)
def test_alarm(config: Path, names: tuple[str, ...]) -> None:
    """Send a test alarm through every sink for alarms, or through those named.

    It works whether or not the daemon runs, and stores nothing. Exits with 1 if a sink fails.
    """
    sinks = load_setup(config).sinks
    for_alarms = [name for name, setup in sinks.items() if setup.sink_class.alarms_only]
    if not for_alarms:
        raise ConfigError(
            f'{config} has no sink for alarms; add one with type = "email", "ntfy", "apprise" or "webhook"'
        )
    for name in names:
        if name not in for_alarms:
            raise ConfigError(f'"{name}" is not a sink for alarms; {suggest(name, for_alarms)}')
    has_failed = False
    for name in names or sinks:
        setup, outcome = sinks[name], "sent"
        if name not in for_alarms:
            outcome = "skipped, as only sinks for alarms are tested"
        elif failure := run_async(_send(setup)):
            outcome, has_failed = f"FAILED: {failure}", True
        click.echo(f"sink {name} ({setup.type_name}): {outcome}")
    sys.exit(1 if has_failed else 0)


async def _send(setup: SinkSetup) -> str | None:
    """Why it failed, if it did."""
    event = Event(round(1000 * time.time()), "alarm_test", _DETAIL, "test", gateway=setup.context.gateway)
    sink = setup.sink_class(setup.options, setup.context)
    try:
        await asyncio.wait_for(sink.open(), CALL_TIMEOUT)
        await asyncio.wait_for(sink.send_events([event]), CALL_TIMEOUT)
    except Exception as error:  # a sink can fail in any way
        return setup.explain(error)
    finally:
        with contextlib.suppress(Exception):
            await asyncio.wait_for(sink.close(), CALL_TIMEOUT)
    return None
