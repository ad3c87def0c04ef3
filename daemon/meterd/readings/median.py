"""The middle one of a point's last few values, which a false echo cannot move."""

import math
from collections import deque

from meterd.model import Value


class Median:
    def __init__(self, size: int, interval: float) -> None:
        self._size, self._interval = size, interval
        self._values: deque[Value] = deque(maxlen=size)
        self._unit = ""
        self._last_at, self._last_pause = -math.inf, 0.0

    def add(self, value: Value, unit: str, at: float) -> Value | None:
        """None until it has enough values. Those from before a gap are dropped, as they would pass for present ones."""
        pause, self._last_at = at - self._last_at, at
        # A full line, or another master, may poll more slowly than the config says.
        if pause > (self._size + 1) * max(self._interval, self._last_pause) or unit != self._unit:
            self._values.clear()
        self._unit, self._last_pause = unit, pause if pause < math.inf else 0.0
        self._values.append(value)
        return sorted(self._values)[self._size // 2] if len(self._values) == self._size else None
