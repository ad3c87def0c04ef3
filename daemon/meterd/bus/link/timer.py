"""A timerfd. The loops' own timers count whole milliseconds, and uvloop's fire early."""

import asyncio
import contextlib
import ctypes
import math
import os
import time
from collections.abc import Callable

_libc = ctypes.CDLL(None, use_errno=True)
_ABSOLUTE = 1
# struct itimerspec. This symbol takes `long` seconds on 32-bit systems too, whatever their time_t.
_Setting = ctypes.c_long * 4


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
