"""Modbus TCP for other programs. A connection has one request under way at most, which bounds every queue."""

import asyncio
import contextlib
import math
import select
import struct
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from meterd.bus.driver import BusDriver
from meterd.bus.link.base import system_reason
from meterd.config.site import Endpoint, ModbusServerSettings, Site, is_among
from meterd.modbus.framing import TCP
from meterd.service.modbus_server.relay import Relay

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit
_LONGEST_PDU = 253
_TIME_FOR_A_FRAME = 10.0
_IDLE_BEFORE_EVICTION = 10.0
# Between two requests of one client, so that answers from memory cannot keep the loop from the polls.
_PAUSE = 0.01

_PATIENCE = 6.0


@dataclass(slots=True, eq=False)
class _Client:
    host: str
    writer: asyncio.StreamWriter
    idle_since: float | None  # None while its request is under way

    @property
    def has_left(self) -> bool:
        """Also while requests that it sent before are still unread."""
        if self.writer.is_closing():
            return True
        hang_ups = select.poll()
        hang_ups.register(self.writer.get_extra_info("socket").fileno(), select.POLLRDHUP)
        return bool(hang_ups.poll(0))


class ModbusServer:
    def __init__(self, settings: ModbusServerSettings, relay: Relay, note: Callable[[str, str], None]) -> None:
        self.settings, self._relay, self._note = settings, relay, note
        self._clients: dict[_Client, asyncio.Task[None]] = {}
        self._server: asyncio.Server | None = None

    @property
    def clients(self) -> int:
        return len(self._clients)

    async def start(self) -> None:
        self._server = await asyncio.start_server(self._connected, *self.settings.listen, limit=2 * _LONGEST_PDU)

    def drop_the_unwelcome(self) -> None:
        """After the settings have changed."""
        for client in self._clients:
            if not self._is_allowed(client.host):
                client.writer.transport.abort()

    async def stop(self, patience: float) -> None:
        """Requests under way are finished, so that no write goes unrecorded."""
        if self._server:
            self._server.close()
        for client in self._clients:
            client.writer.transport.abort()
        if self._clients:
            await asyncio.wait(self._clients.values(), timeout=patience)

    def _connected(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        client = _Client((writer.get_extra_info("peername") or ("",))[0], writer, time.monotonic())
        if not self._is_allowed(client.host):
            self._turn_away(client, "it is not in modbus_server.allow")
        elif len(self._clients) >= self.settings.max_clients and not self._evict_one():
            self._turn_away(client, f"{len(self._clients)} are connected; raise modbus_server.max_clients")
        else:
            self._clients[client] = asyncio.create_task(self._serve(client, reader))

    def _is_allowed(self, host: str) -> bool:
        return not self.settings.allow or is_among(host, self.settings.allow)

    def _evict_one(self) -> bool:
        """A client that lost power never closes its connection, and must not keep others out for ever."""
        idle = {client: client.idle_since for client in self._clients if client.idle_since is not None}
        longest = min(idle, key=idle.__getitem__, default=None)
        if longest is None or time.monotonic() < idle[longest] + _IDLE_BEFORE_EVICTION:
            return False
        longest.idle_since = None
        longest.writer.transport.abort()
        return True

    def _turn_away(self, client: _Client, reason: str) -> None:
        client.writer.transport.abort()
        self._note("client_refused", f"Modbus client {client.host} was turned away: {reason}")

    async def _serve(self, client: _Client, reader: asyncio.StreamReader) -> None:
        try:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):  # a TimeoutError is one too
                while not client.writer.is_closing():
                    await self._exchange(client, reader)
                    if not client.writer.is_closing():  # or it would keep another client out meanwhile
                        await asyncio.sleep(_PAUSE)
        finally:
            del self._clients[client]
            client.writer.transport.abort()

    async def _exchange(self, client: _Client, reader: asyncio.StreamReader) -> None:
        first = await reader.readexactly(1)
        async with asyncio.timeout(_TIME_FOR_A_FRAME):
            transaction, protocol, length, unit = _HEADER.unpack(first + await reader.readexactly(_HEADER.size - 1))
            if protocol or not 1 <= length - 1 <= _LONGEST_PDU:
                self._turn_away(client, "it does not speak Modbus TCP; choose that, and not RTU over TCP")
                return
            pdu = await reader.readexactly(length - 1)
        client.idle_since = None
        reply = await self._relay.answer(unit, pdu, client)
        client.idle_since = time.monotonic()
        if not client.writer.is_closing():
            client.writer.write(TCP.wrap(unit, reply, transaction))
            await asyncio.wait_for(client.writer.drain(), _TIME_FOR_A_FRAME)


def cure_for_listening(key: str, endpoint: Endpoint, error: Exception) -> str:
    cure = f"it is tried again. If it never comes free, change {key} and reload"
    if isinstance(error, PermissionError):
        cure = (
            "the service's sandbox allows no port below 1024. Choose a higher one, or add CapabilityBoundingSet= "
            "and AmbientCapabilities=, both with CAP_NET_BIND_SERVICE, in `sudo systemctl edit meterd`"
        )
    return f"cannot listen on {endpoint}: {system_reason(error) or error}; {cure}"


class Serving:
    def __init__(
        self,
        site: Callable[[], Site],
        drivers: Mapping[str, BusDriver],
        on_write: Callable[[str, str, str], None],
        note: Callable[[str, str], None],
    ) -> None:
        self._site, self._note = site, note
        self._relay = Relay(site, drivers, on_write)
        self._server: ModbusServer | None = None
        self.fault: str | None = None

    async def follow_config(self) -> None:
        """Clients stay connected through a reload, unless the address changes or they are no longer allowed."""
        settings, earlier_fault, self.fault = self._site().modbus_server, self.fault, None
        if self._server and settings and settings.listen == self._server.settings.listen:
            self._server.settings = settings
            self._server.drop_the_unwelcome()
            return
        await self.stop()
        if settings:
            server = ModbusServer(settings, self._relay, self._note)
            try:
                await server.start()
                self._server = server
                if earlier_fault:
                    self._note("server_up", f"the Modbus server listens on {settings.listen}")
            except OSError as error:  # readings matter more
                self.fault = cure_for_listening("modbus_server.listen", settings.listen, error)
                if self.fault != earlier_fault:
                    self._note("server_failed", self.fault)

    async def stop(self) -> None:
        server, self._server = self._server, None
        if server:
            await server.stop(_PATIENCE)
        self._relay.write_log.flush(math.inf)

    def describe(self) -> dict[str, Any] | None:
        if (settings := self._site().modbus_server) is None:
            return None
        clients = self._server.clients if self._server else 0
        return {"listen": str(settings.listen), "fault": self.fault, "clients": clients, **self._relay.counts}
