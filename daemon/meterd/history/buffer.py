"""What waits to be committed: bounded, and kept in a side file if the daemon must stop before it can be."""

import json
import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from meterd.history.clock import ClockState
from meterd.history.store import Batch
from meterd.model import Event, Reading

MOST_READINGS = 250_000  # about 30 MiB
_MOST_EVENTS = 20_000
_BATCH_SIZE = 5000


class Buffer:
    def __init__(self) -> None:
        self._batches: deque[Batch] = deque()
        self._open: Batch | None = None
        self.readings = self._events = 0
        self.dropped_readings = self.dropped_events = 0

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Batch]:
        return iter(self._batches)

    def add_reading(self, reading: Reading, clock: ClockState) -> None:
        self._batch_for(clock).readings.append(reading)
        self.readings += 1
        if self.readings > MOST_READINGS:
            # The first batch may be in the writer's hands; of the others, the oldest goes.
            victim = next(batch for batch in list(self._batches)[1:] if batch.readings)
            self.readings -= len(victim.readings)
            self.dropped_readings += len(victim.readings)
            victim.readings = []
            if not victim.events and victim is not self._open:
                self._batches = deque(batch for batch in self._batches if batch is not victim)

    def add_event(self, event: Event, clock: ClockState) -> None:
        if self._events >= _MOST_EVENTS:
            self.dropped_events += 1
        else:
            self._batch_for(clock).events.append(event)
            self._events += 1

    def _batch_for(self, clock: ClockState) -> Batch:
        if self._open is None or self._open.clock is not clock or len(self._open.readings) >= _BATCH_SIZE:
            self._open = Batch(clock)
            self._batches.append(self._open)
        return self._open

    def oldest(self) -> Batch:
        """Nothing more is added to it."""
        if self._batches[0] is self._open:
            self._open = None
        return self._batches[0]

    def remove_oldest(self) -> None:
        batch = self._batches.popleft()
        self.readings -= len(batch.readings)
        self._events -= len(batch.events)

    def save(self, path: Path) -> None:
        partial = path.with_name(path.name + ".partial")
        try:
            with partial.open("w", encoding="utf-8") as file:
                file.writelines(json.dumps([b.clock, b.readings, b.events]) + "\n" for b in self._batches)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def load(self, path: Path) -> None:
        """Before anything is added. ValueError or TypeError at a damaged line, with those before it loaded."""
        with path.open(encoding="utf-8") as file:
            for line in file:
                clock, readings, events = json.loads(line)
                batch = Batch(ClockState(*clock), [Reading(*r) for r in readings], [Event(*e) for e in events], True)
                self._batches.append(batch)
                self.readings += len(readings)
                self._events += len(events)
