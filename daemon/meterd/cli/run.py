"""meterd run"""

import asyncio
import gc
import signal
import sys
from collections.abc import Awaitable, Callable
from dataclasses import replace
from pathlib import Path

import click

from meterd.cli.common import config_option, log_options, run_async
from meterd.inputs.problems import ConfigError
from meterd.service.daemon import Daemon
from meterd.service.setup import Setup, load_setup


async def start_web(daemon: Daemon) -> Callable[[], Awaitable[None]]:
    from meterd.web.server import serve

    return await serve(daemon)


def on_port(setup: Setup, port: str | None) -> Setup:
    if port is None:
        return setup
    if len(setup.site.buses) > 1:
        raise ConfigError("--port works with one bus only; with several, set each `port` in the config")
    buses = {
        name: replace(bus, port=bus.port._replace(name=port, endpoint=None, callers=None))
        for name, bus in setup.site.buses.items()
    }
    return setup._replace(site=replace(setup.site, buses=buses))


def run_daemon(daemon: Daemon, duration: float | None = None) -> None:
    async def serve() -> None:
        if duration is not None:
            asyncio.get_running_loop().call_later(duration, daemon.stop)
        await daemon.run()

    # A sink or a query in another thread must hand the interpreter back within a character or so.
    sys.setswitchinterval(0.0005)
    gc.freeze()
    run_async(serve())


@click.command()
@config_option
@click.option("--port", help="Use this serial device in place of the config's, such as a simulator's.")
@log_options
def run(config: Path, port: str | None) -> None:
    """Poll the meters and store their readings, until stopped. SIGHUP reloads the config."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the daemon can act on it

    def load() -> Setup:
        return on_port(load_setup(config), port)

    run_daemon(Daemon(load(), load, start_web))
