"""A second history file, for instance on a USB disk, with the same views as the first."""

import os
from collections.abc import Sequence

from meterd.history.file import files
from meterd.history.merge import merge
from meterd.history.midnights import cut_at_midnight
from meterd.history.write.clock import ClockState
from meterd.history.write.store import Batch, Store
from meterd.inputs.calendar import Calendar
from meterd.inputs.fields import Line
from meterd.model import Event, Reading
from meterd.sinks.base import Sink, SinkContext, SinkOptions
from meterd.sinks.stores.folder import Folder
from meterd.sinks.stores.mirror import Mirror

# The times have been settled by the history that they come from.
_CLOCK = ClockState("copy", 0, True)


class SqliteOptions(SinkOptions):
    path: Line


class SqliteSink(Sink):
    Options = SqliteOptions
    options: SqliteOptions
    _lock: int | None = None
    _store: Store | None = None

    def __init__(self, options: SqliteOptions, context: SinkContext) -> None:
        super().__init__(options, context)
        self._path = context.folder / options.path
        self.folder = Folder(self._path.parent, context)

    async def check_receiver(self) -> str:
        self.folder.check()
        files.inspect(self._path)
        return f"{self._path} can be written"

    async def open(self) -> None:
        self.folder.prepare()
        path = self._path.resolve()
        self._lock = files.lock(path)
        self._store = await Store.open(path)
        self._mirror = self.context.history and Mirror(self.context.history)

    async def send(self, readings: Sequence[Reading]) -> None:
        await self._write(Batch(_CLOCK, readings=list(readings), in_doubt=True))

    async def send_events(self, events: Sequence[Event]) -> None:
        await self._write(Batch(_CLOCK, events=list(events), in_doubt=True))

    async def _write(self, batch: Batch) -> None:
        assert self._store
        self.folder.check()
        if self._store.db.was_moved:
            raise FileNotFoundError(f"{self.options.path} was removed")
        await self._store.write(batch)
        if self._mirror:
            await self._mirror.catch_up(self._store)
        await merge(self._store.db)
        await cut_at_midnight(self._store.db, Calendar.named(self._store.timezone))

    async def close(self) -> None:
        try:
            if self._store:
                await self._store.db.close()
        finally:
            if self._lock is not None:
                os.close(self._lock)
