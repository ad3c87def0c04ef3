"""A TCP connection to a Modbus TCP device or a serial gateway."""

import asyncio
import os
import socket

from meterd.bus.link.base import DescriptorLink, LinkDown
from meterd.config.site import Endpoint, SerialSettings

_CONNECT_TIMEOUT = 4.0
_UNACKNOWLEDGED_LIMIT_MS = 15_000


class TcpLink(DescriptorLink):
    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__()
        self._endpoint = endpoint
        self._socket: socket.socket | None = None

    async def open(self) -> None:
        try:
            async with asyncio.timeout(3 * _CONNECT_TIMEOUT):
                self._socket = await asyncio.to_thread(socket.create_connection, self._endpoint, _CONNECT_TIMEOUT)
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or "no answer"
            raise LinkDown(
                f"cannot connect to {self._endpoint}: {reason}; check the gateway's power, address and port"
            ) from None
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Otherwise a gateway that lost power looks connected for a quarter of an hour.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNACKNOWLEDGED_LIMIT_MS)
        self._opened(self._socket.fileno())
        self._listen(True)

    def configure(self, settings: SerialSettings) -> None:
        """The gateway has its own serial settings."""

    def _listen(self, on: bool) -> None:
        if on:
            asyncio.get_running_loop().add_reader(self._fd, self._readable)
        else:
            asyncio.get_running_loop().remove_reader(self._fd)

    def _readable(self) -> None:
        if not self._read_now():
            self._listen(False)
            self._failed("the other end closed it")

    def _lost_message(self, reason: str) -> str:
        return f"lost the connection to {self._endpoint}: {reason}"

    async def close(self) -> None:
        await super().close()
        if self._socket:
            self._listen(False)
            self._socket.close()
            self._socket = None
