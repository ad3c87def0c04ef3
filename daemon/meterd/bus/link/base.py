"""A byte pipe with a clock. Everything above it runs equally on a real port and on simulated time."""

import asyncio
import contextlib
import ctypes
import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from meterd.config.site import SerialSettings
from meterd.model import Fault

_libc = ctypes.CDLL(None, use_errno=True)
_ABSOLUTE = 1
# struct itimerspec. This symbol takes `long` seconds on 32-bit systems too, whatever their time_t.
_Setting = ctypes.c_long * 4

_MAX_UNREAD = 4096


class Timer:
    def __init__(self, expired: Callable[[], None]) -> None:
        self._expired = expired
        self._setting = _Setting()
        self._fd: int = _libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._fd < 0:
            raise OSError(ctypes.get_errno(), "timerfd_create failed")
        asyncio.get_running_loop().add_reader(self._fd, self._fire)

    def set(self, monotonic: float) -> None:
        self._setting[2], self._setting[3] = divmod(math.ceil(monotonic * 1e9), 10**9)
        _libc.timerfd_settime(self._fd, _ABSOLUTE, self._setting, None)

    def _fire(self) -> None:
        with contextlib.suppress(BlockingIOError):  # set anew since it became readable
            os.read(self._fd, 8)
            self._expired()

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._fd)
        os.close(self._fd)


def system_reason(error: Exception) -> str | None:
    """In the system's few words, without what Python adds. None for an error of name lookup, or a timeout."""
    number = getattr(error, "errno", None) or 0
    return os.strerror(number) if number > 0 else None


class LinkDown(Fault):
    """The link is closed, and must be opened again."""


class SettingsRefused(Fault):
    """The port works, but not with one meter's serial settings."""


class Link(Protocol):
    heard_at: float  # no earlier than the arrival of the last byte received
    quiet_at: float  # when `receive` last found nothing, there had been nothing up to this time

    def now(self) -> float: ...

    async def open(self) -> None: ...

    async def close(self) -> None: ...

    async def release(self) -> None:
        """After the last `close`."""

    def configure(self, settings: SerialSettings) -> None: ...

    def send(self, data: bytes) -> None: ...

    async def receive(self, until: float, *, awake_for: float = 0.0) -> bytes:
        """Bytes as soon as there are any. Empty means none has come so far; it may be before `until`.

        A processor is slow to wake. For the last `awake_for` seconds it does not sleep, but keeps looking.
        """

    async def sleep_until(self, until: float) -> None:
        """Waits without listening, open or not. It may end before `until`."""

    def interrupt(self) -> None:
        """Ends the present wait."""


class DescriptorLink(ABC):
    """What serial ports and sockets share."""

    def __init__(self) -> None:
        self.heard_at = self.quiet_at = 0.0
        self._fd = -1
        self._unread = b""
        self._failure: str | None = "not open"
        self._waiter: asyncio.Future[None] | None = None
        self._timer: Timer | None = None

    now = staticmethod(time.monotonic)

    @abstractmethod
    def _listen(self, on: bool) -> None: ...

    @abstractmethod
    def _lost_message(self, reason: str) -> str: ...

    def _opened(self, fd: int) -> None:
        self._fd, self._unread, self._failure = fd, b"", None

    def _received(self, data: bytes) -> None:
        self.heard_at = time.monotonic()
        self._unread = (self._unread + data)[-_MAX_UNREAD:]
        self.interrupt()

    def _failed(self, reason: str) -> None:
        self._failure = self._failure or self._lost_message(reason)
        self.interrupt()

    def _check(self) -> None:
        if self._failure:
            raise LinkDown(self._failure)

    def send(self, data: bytes) -> None:
        # Written here and now: a transport would queue it, and the time of sending would be unknown.
        self._check()
        try:
            if os.write(self._fd, data) < len(data):
                self._failed("its output is stalled")
        except OSError as error:
            self._failed(str(error.strerror))
        self._check()

    async def receive(self, until: float, *, awake_for: float = 0.0) -> bytes:
        if not self._unread:
            self._check()
            await self._wait(until - awake_for)
        while not self._unread:
            self._check()
            self.quiet_at = time.monotonic()
            self._read_now()  # the loop may have run the timer ahead of waiting bytes
            if not until - awake_for <= self.quiet_at < until:
                break
        data, self._unread = self._unread, b""
        return data

    def _read_now(self) -> bool:
        """False where the read gave nothing although it did not have to wait."""
        try:
            data = os.read(self._fd, _MAX_UNREAD)
        except BlockingIOError:
            return True
        except OSError as error:
            self._failed(str(error.strerror))
            return False
        if data:
            self._received(data)
        return bool(data)

    async def sleep_until(self, until: float) -> None:
        if not self._failure:
            self._listen(False)
        try:
            await self._wait(until)
        finally:
            if not self._failure:
                self._listen(True)

    async def _wait(self, until: float) -> None:
        if until <= time.monotonic():
            await asyncio.sleep(0)  # so that a line which never waits cannot starve the loop
            return
        self._timer = self._timer or Timer(self.interrupt)
        self._waiter = asyncio.get_running_loop().create_future()
        self._timer.set(until)
        await self._waiter

    def interrupt(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def release(self) -> None:  # noqa: B027
        """Most links hold nothing while they are closed."""

    async def close(self) -> None:
        self._failure = self._failure or "closed"
        if self._timer:
            self._timer.close()
            self._timer = None
