"""The system clock as history needs it: a Raspberry Pi has no battery, so its time steps after boot."""

import ctypes
import os
import time
from pathlib import Path
from typing import NamedTuple

STEP_MS = 1000
_TIME_ERROR = 5
_TIMESYNCD = "/run/systemd/timesync"
_LONGEST_WAIT_FOR_SYNC = 600.0


class ClockState(NamedTuple):
    boot: str
    offset_ms: int  # what the clock would have read at boot
    synced: bool


def _is_synced() -> bool:
    # A zeroed struct timex only asks. The file remains when the kernel has begun to doubt again.
    status = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))
    return 0 <= status < _TIME_ERROR or os.path.exists(f"{_TIMESYNCD}/synchronized")


def _offset(clock_id: int) -> float:
    """Wall time less another clock's, from the tightest of a few tries: the process can stall between reads."""
    tries = [(time.clock_gettime(clock_id), time.time(), time.clock_gettime(clock_id)) for _ in range(3)]
    before, wall, after = min(tries, key=lambda reads: reads[2] - reads[0])
    return wall - (before + after) / 2


class Clock:
    def __init__(self) -> None:
        boot_id = Path("/proc/sys/kernel/random/boot_id")
        self._boot = boot_id.read_text().strip() if boot_id.exists() else os.urandom(8).hex()
        self._wall_offset = 0.0
        self.state = ClockState(self._boot, 0, False)
        self.refresh()

    def stamp(self, monotonic: float) -> int:
        """Milliseconds since 1970 for a moment on the monotonic clock."""
        if abs(time.time() - time.monotonic() - self._wall_offset) > 0.01:
            self.refresh()
        return round((monotonic + self._wall_offset) * 1000)

    def refresh(self) -> None:
        synced = self.state.synced or _is_synced()  # first, so that a synced state never has an older offset
        if abs((wall_offset := _offset(time.CLOCK_MONOTONIC)) - self._wall_offset) > 0.002:
            self._wall_offset = wall_offset
        offset_ms = round(1000 * _offset(time.CLOCK_BOOTTIME))
        if abs(offset_ms - self.state.offset_ms) >= STEP_MS or synced != self.state.synced:
            self.state = ClockState(self._boot, offset_ms, synced)

    @property
    def expects_sync(self) -> bool:
        """Whether times are likely to be corrected soon, so that sinks had better wait."""
        just_booted = time.clock_gettime(time.CLOCK_BOOTTIME) < _LONGEST_WAIT_FOR_SYNC
        return not self.state.synced and just_booted and os.path.isdir(_TIMESYNCD)
