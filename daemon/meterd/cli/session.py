"""Reaches a line for a command: through the daemon if it runs, else by opening the port."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from meterd.bus.driver import link_for
from meterd.bus.master import Master
from meterd.bus.protocol.outcome import Outcome
from meterd.bus.schedule.planner import Block
from meterd.cli.common import Command, Parsed, run_async
from meterd.commissioning.operations import Call, Operations
from meterd.config import SYSTEM_CONFIG
from meterd.config.load import draft_site
from meterd.config.schema import parse_port
from meterd.config.site import Bus, HistorySettings, Port, Site
from meterd.history.write.clock import Clock
from meterd.inputs.problems import ConfigError, suggest
from meterd.modbus.framing import ASCII
from meterd.service import control
from meterd.service.recorder import Recorder

_WAIT_FOR_A_CALL = 90.0


def line_options(command: Command) -> Command:
    """For commands that also work without a config."""
    for option in (
        click.option(
            "--port",
            type=Parsed("port", parse_port),
            help="A serial device, tcp://HOST, udp://HOST or rtu+tcp://HOST:PORT.",
        ),
        click.option("--bus", help="A bus of the config, if it has several."),
        click.option("--ascii", "use_ascii", is_flag=True, help="With --port: Modbus ASCII in place of RTU."),
        click.option("--rs485", is_flag=True, help="With --port: the kernel's RS485 direction mode, for HATs."),
        click.option("--stop-bits", type=click.IntRange(1, 2)),
        click.option("--data-bits", type=click.IntRange(7, 8), help="7 goes with --ascii."),
    ):
        command = option(command)
    return command


def choose_bus(config: Path, port: Port | None, bus: str | None, use_ascii: bool, rs485: bool) -> tuple[Site, str]:
    """A port that the config has is taken as its bus, so that a running daemon stays the only master."""
    site = None
    if port is None or config != SYSTEM_CONFIG:
        site = draft_site(config, "history", "bus")
    elif os.access(config, os.R_OK):
        with contextlib.suppress(ConfigError):  # nobody asked for it, and it may be half written
            site = draft_site(config, "history", "bus")
    if port is None:
        assert site
        if bus not in site.buses and (bus or len(site.buses) > 1):
            raise ConfigError(f"--bus: {suggest(bus or '', site.buses)}")
        return site, bus or next(iter(site.buses))
    if site:
        for known in site.buses.values():
            same_device = os.path.realpath(known.port.name) == os.path.realpath(port.name)
            if site and (same_device or (port.endpoint and port.endpoint == known.port.endpoint)):
                return site, known.name
    port = port._replace(framing=ASCII if use_ascii else port.framing, rs485=rs485)
    return Site(config, "", {"": Bus("", port)}, {}, HistorySettings(Path(os.devnull)), {}, None), ""


class _Unheard:
    """With no schedule there is nothing to hear; a command's own result tells of faults."""

    def polled(self, block: Block, outcome: Outcome) -> None: ...

    def meter_changed(self, meter: str, online: bool) -> None: ...

    def note(self, kind: str, detail: str, meter: str = "", point: str = "") -> None: ...


class _OwnMasters(dict[str, Master]):
    """Opens a bus's port only when a command first needs it."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._running: list[asyncio.Task[None]] = []

    def __missing__(self, name: str) -> Master:
        bus = replace(self._site.buses[name], meters=())
        if bus.port.callers:
            click.echo(f"Waiting for the gateway to call at {bus.port.endpoint}.", err=True)
        self[name] = Master(bus, link_for(bus, wait_for_a_call=_WAIT_FOR_A_CALL), _Unheard())
        self._running.append(asyncio.create_task(self[name].run()))
        return self[name]

    async def close(self) -> None:
        for master, running in zip(self.values(), self._running, strict=True):
            master.pause()
            if master.bus.port.callers:  # it may be waiting for a call
                running.cancel()
        for running in self._running:
            with contextlib.suppress(asyncio.CancelledError):
                await running
        for master in self.values():
            await master.close()


@contextlib.asynccontextmanager
async def session(site: Site, *, needs_meters: bool = False, writes: bool = False) -> AsyncIterator[Call]:
    """`site` may be a draft. Without a daemon, a command that `needs_meters` needs it to be sound."""
    socket = control.socket_path(site) if "" in site.buses else control.find_socket(site)  # "" is a --port of no config
    if await control.is_listening(socket):
        if needs_meters and not await control.call(socket, "has", digest=site.digest):
            changed = "the config has changed since the daemon read it; run `systemctl reload meterd`"
            if writes:
                raise ConfigError(f"nothing was written: {changed}")
            click.echo(f"warning: {changed}", err=True)
        yield partial(control.call, socket)
        return
    if needs_meters and site.errors:
        raise ConfigError(*site.errors)
    async with contextlib.AsyncExitStack() as stack:
        recorder = Recorder(replace(site.history, terms=None), Clock())
        if writes:  # first, so that no write is made that cannot be recorded
            await stack.enter_async_context(recorder.alone())
        masters = _OwnMasters(site)
        stack.push_async_callback(masters.close)
        handlers = Operations(site, masters, partial(recorder.note, "write")).handlers
        yield lambda name, **arguments: handlers[name](**arguments)


def call_once(site: Site, name: str, **arguments: Any) -> Any:
    async def in_session() -> Any:
        async with session(
            site, needs_meters=name != "probe", writes=name == "write" and not arguments["dry_run"]
        ) as call:
            return await call(name, **arguments)

    return run_async(in_session())
