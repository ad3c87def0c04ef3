"""Serves a simulated line on a pty, paced at the baud rate, from a thread of its own."""

import contextlib
import fcntl
import heapq
import itertools
import math
import os
import select
import termios
import threading
import time
import tty
from pathlib import Path
from typing import Self

from meterd.sim.line import Burst, SimLine

_BAUDS = {getattr(termios, name): int(name[1:]) for name in dir(termios) if name[0] == "B" and name[1:].isdigit()}
_STALE_REQUEST = 0.02
_PLUGGED_FOR, _UNPLUGGED_FOR, _HELD_FOR = 5.0, 1.0, 3.0


class PtyServer:
    def __init__(self, line: SimLine, link: Path | None = None, *, spin: float = 0.0) -> None:
        """`link` becomes a stable name for the pty. Waits shorter than `spin` are busy, for exact pacing."""
        self.line, self._link, self._spin = line, link, spin
        self._due: list[tuple[float, int, int]] = []  # time, order, byte
        self._order = itertools.count()
        self._heard, self._heard_at = b"", 0.0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="simulator", daemon=True)
        self._plug()

    @property
    def port(self) -> str:
        return str(self._link or self.device)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._unplug()

    def _plug(self) -> None:
        # The slave stays open here, or the pty would hang up each time a program closed it.
        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.device, self._plugged_at = os.ttyname(self._slave), time.monotonic()
        if "held" in self.line.faults.striking():
            fcntl.flock(self._slave, fcntl.LOCK_EX)
        if self._link:
            if self._link.is_symlink():
                self._link.unlink()
            self._link.symlink_to(self.device)

    def _unplug(self) -> None:
        if self._link:
            self._link.unlink(missing_ok=True)
        os.close(self._master)
        os.close(self._slave)
        self._due.clear()

    def _serve(self) -> None:
        next_look = 0.0
        while not self._stopping.is_set():
            now = time.monotonic()
            if now >= next_look and not self._due:
                next_look = now + self._line_faults(now)
            wait = (self._due[0][0] if self._due else min(next_look, now + 0.05)) - now
            if select.select([self._master], [], [], max(0.0, min(wait, 0.05) - self._spin))[0]:
                self._hear(os.read(self._master, 4096))
            self._send_due()

    def _line_faults(self, now: float) -> float:
        """Returns how soon to look again."""
        faults, plugged_for = self.line.faults.striking(), now - self._plugged_at
        if plugged_for > _HELD_FOR:
            fcntl.flock(self._slave, fcntl.LOCK_UN)
        if "unplug" in faults and plugged_for > _PLUGGED_FOR:
            self._unplug()
            self._stopping.wait(_UNPLUGGED_FOR)
            self._plug()
        if "babble" in faults:
            self._schedule(Burst(now, self.line.faults.random.randbytes(64), self.line.bus.serial.char_time))
            return 0.0
        return 0.05

    def _hear(self, data: bytes) -> None:
        now = time.monotonic()
        if not self._heard or now - self._heard_at > _STALE_REQUEST or len(self._heard) > 600:
            self._heard, self._heard_at = b"", now
        self._heard += data
        if self.line.bus.port.framing.unwrap(self._heard):
            baud = _BAUDS.get(termios.tcgetattr(self._slave)[5])
            for burst in self.line.request(self._heard, self._heard_at, baud):
                self._schedule(burst)
            self._heard = b""

    def _schedule(self, burst: Burst) -> None:
        for count, byte in enumerate(burst.data, 1):
            heapq.heappush(self._due, (burst.start + count * burst.char_time, next(self._order), byte))

    def _send_due(self) -> None:
        now, data = time.monotonic(), bytearray()
        while (self._due[0][0] if self._due else math.inf) <= now:
            data.append(heapq.heappop(self._due)[2])
        if data:
            # Timed before the write, so that a stall here never makes a master's silence look short.
            self.line.last_byte_at = now
            with contextlib.suppress(BlockingIOError):  # nobody is reading
                os.write(self._master, data)
