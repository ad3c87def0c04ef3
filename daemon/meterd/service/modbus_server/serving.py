"""Starts, moves and stops the Modbus TCP server as the config says."""

from collections.abc import Callable, Mapping
from typing import Any

from meterd.bus.driver import Station
from meterd.config.site import Endpoint, Site
from meterd.service.modbus_server.relay import Relay
from meterd.service.modbus_server.server import ModbusServer

_PATIENCE = 6.0


def cure_for_listening(key: str, endpoint: Endpoint, error: Exception) -> str:
    cure = f"change {key} and reload"
    if isinstance(error, PermissionError):
        cure = (
            "the service's sandbox allows no port below 1024. Choose a higher one, or add CapabilityBoundingSet= "
            "and AmbientCapabilities=, both with CAP_NET_BIND_SERVICE, in `sudo systemctl edit meterd`"
        )
    return f"cannot listen on {endpoint}: {getattr(error, 'strerror', None) or error}; {cure}"


class Serving:
    def __init__(
        self,
        site: Callable[[], Site],
        stations: Mapping[str, Station],
        on_write: Callable[[str, str, str], None],
        note: Callable[[str, str], None],
    ) -> None:
        self._site, self._note = site, note
        self._relay = Relay(site, stations, on_write)
        self._server: ModbusServer | None = None
        self._fault: str | None = None

    async def follow_config(self) -> None:
        """Clients stay connected through a reload, unless the address changes or they are no longer allowed."""
        settings, self._fault = self._site().modbus_server, None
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
            except OSError as error:  # readings matter more
                self._fault = cure_for_listening("modbus_server.listen", settings.listen, error)
                self._note("server_failed", self._fault)

    async def stop(self) -> None:
        server, self._server = self._server, None
        if server:
            await server.stop(_PATIENCE)

    def describe(self) -> dict[str, Any] | None:
        if (settings := self._site().modbus_server) is None:
            return None
        clients = self._server.clients if self._server else 0
        return {"listen": str(settings.listen), "fault": self._fault, "clients": clients, **self._relay.counts}
