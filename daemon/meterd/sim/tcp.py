"""Serves a simulated line on a TCP port, to one client at a time."""

import contextlib
import socket

from meterd.config.site import Endpoint
from meterd.sim.line import SimLine
from meterd.sim.server import Server


class TcpServer(Server):
    def __init__(self, line: SimLine, endpoint: Endpoint) -> None:
        super().__init__(line)
        family = socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET
        self._listener = socket.create_server(endpoint, family=family)
        self._listener.setblocking(False)
        self._client: socket.socket | None = None

    def _look_around(self, now: float) -> float:
        with contextlib.suppress(BlockingIOError):
            client, _ = self._listener.accept()
            self._hung_up()
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.setblocking(False)
            self._client, self._fd, self.line.connected_at = client, client.fileno(), now
        return 0.01

    def _send_due(self) -> None:
        was_replying = bool(self._due)
        super()._send_due()
        if was_replying and not self._due and "hang-up" in self.line.faults.striking():
            self._hung_up()

    def _baud(self) -> None:
        return None

    def _hung_up(self) -> None:
        super()._hung_up()
        if self._client:
            self._client.close()
        self._client, self._fd = None, -1

    def _close(self) -> None:
        self._hung_up()
        self._listener.close()
