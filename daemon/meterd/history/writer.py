"""The one task that writes the history. Adding to it never waits, whatever the disk does."""

import asyncio
import contextlib
import errno
import os
import sqlite3
import time
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import chain

from meterd.config.site import HistorySettings
from meterd.history import files
from meterd.history.buffer import Buffer
from meterd.history.clock import Clock
from meterd.history.merge import merge
from meterd.history.retention import Pruned, prune
from meterd.history.store import Batch, Position, Store
from meterd.history.timeline import shift_one_segment
from meterd.model import Event, Fault, Reading, iso_time

_STORAGE_ERRORS = (sqlite3.Error, OSError)
_SHORTEST_COMMIT_INTERVAL = 0.05
_COMMIT_EARLY_AT = 50_000  # so that a long commit_interval cannot fill the buffer
_PATIENCE_AT_STOP = 3.0
# With these at start, the path or its owner is wrong, and waiting would only hide that.
_SETUP_ERRORS = (errno.EACCES, errno.ENOTDIR, errno.EEXIST, errno.ENOENT, errno.ENAMETOOLONG)


class History:
    def __init__(self, settings: HistorySettings, clock: Clock, note: Callable[[str, str], None]) -> None:
        """`note` takes an event's kind and detail, and is expected to hand the event back to `add_event`."""
        self.settings, self._clock, self._note = settings, clock, note
        self.buffer = Buffer()
        self.fault: str | None = None
        self.times_are_settled = False
        self.end = Position()
        self.cursors: dict[str, Position] = {}
        self.on_commit: Callable[[], None] = lambda: None
        self._sinks: Mapping[str, bool] = {}
        self._store: Store | None = None
        self._lock: int | None = None
        self._pending_file = files.beside(settings.path, ".pending")
        self._has_pending_file = self._stopping = self._suspect_corruption = False
        self._reported_drops = (0, 0)
        self._wake = asyncio.Event()

    def add_reading(self, reading: Reading) -> None:
        self.buffer.add_reading(reading, self._clock.state)
        if self.buffer.readings == _COMMIT_EARLY_AT:
            self.commit_soon()

    def add_event(self, event: Event) -> None:
        self.buffer.add_event(event, self._clock.state)

    def set_sinks(self, from_beginning: Mapping[str, bool]) -> None:
        self._sinks = from_beginning
        if self._store:
            known = self._store.cursors | self.cursors
            self.cursors = {
                name: min(known.get(name, Position() if beginning else self.end), self.end)
                for name, beginning in from_beginning.items()
            }

    def acknowledge(self, sink: str, before: Position, after: Position) -> None:
        # The same object, unless the file was replaced while the sink was sending.
        if self.cursors.get(sink) is before:
            self.cursors[sink] = after

    def commit_soon(self) -> None:
        self._wake.set()

    def report_corruption(self) -> None:
        self._suspect_corruption = True

    async def start(self) -> tuple[list[Reading], list[Event]]:
        """Opens the file, and returns the latest readings and the raised alarms from before."""
        latest: list[Reading] = []
        alarms: list[Event] = []
        try:
            self._lock = files.lock(self.settings.path)
            self._load_pending()
            for path in (self.settings.path, self.settings.path.parent):
                if path.exists() and not os.access(path, os.W_OK) and not os.statvfs(path).f_flag & os.ST_RDONLY:
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            store = await self._opened()
            latest, alarms = await store.latest(), await store.raised_alarms()
        except _STORAGE_ERRORS as error:
            if getattr(error, "errno", None) in _SETUP_ERRORS:
                raise files.Unusable(
                    f"{self.settings.path} cannot be written: {getattr(error, 'strerror', error)}; check "
                    "history.path, and that this user owns the file and its folder"
                ) from None
            await self._failed(error)
        # What was saved at the last stop is newer than the file.
        newest = {(r.meter, r.point): r for r in chain(latest, *(batch.readings for batch in self.buffer))}
        events = chain(alarms, *(batch.events for batch in self.buffer))
        changes = {(event.meter, event.point): event for event in events if event.is_alarm}
        return list(newest.values()), [event for event in changes.values() if event.kind != "alarm_cleared"]

    def _load_pending(self) -> None:
        if self._pending_file.exists():
            try:
                self.buffer.load(self._pending_file)
                self._has_pending_file = True
            except (ValueError, TypeError):
                aside = files.set_aside(self._pending_file)
                self._note("storage_corrupt", f"readings saved at the last stop are damaged; kept as {aside}")

    async def run(self) -> None:
        """Until `stop`. It is never cancelled: a cancelled statement would still run."""
        next_commit = time.monotonic() + min(self.settings.commit_interval, 0.5)
        while not self._stopping:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(next_commit - time.monotonic()):
                    await self._wake.wait()
            self._wake.clear()
            next_commit = time.monotonic() + max(self.settings.commit_interval, _SHORTEST_COMMIT_INTERVAL)
            if await self.commit():
                await self.tidy(until=next_commit)

    def stop(self) -> None:
        self._stopping = True
        self._wake.set()

    async def close(self) -> None:
        """Commits what is left, or saves it beside the file for the next start. A Fault if neither works."""
        try:
            if self._lock is None and not self.buffer.readings:
                return
            give_up = time.monotonic() + _PATIENCE_AT_STOP
            while not (await self.commit() and not self.buffer) and time.monotonic() < give_up:
                await asyncio.sleep(0.2 if self.fault else 0)
            if self.buffer:
                self._note("storage_pending", f"{self.buffer.readings} readings wait in {self._pending_file}")
                self.buffer.save(self._pending_file)
        except OSError as error:
            raise Fault(f"{self.buffer.readings} readings are lost, as nothing can be written: {error}") from None
        finally:
            await self.release()

    async def release(self) -> None:
        await self._close_store()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    async def commit(self) -> bool:
        self._clock.refresh()
        expects_sync = self._clock.expects_sync
        try:
            store = await self._opened()
            for _ in range(len(self.buffer)):
                batch = self.buffer.oldest()
                try:
                    await self._write(store, batch)
                except BaseException:
                    batch.in_doubt = True
                    raise
                self.buffer.remove_oldest()
            if not self.buffer:  # the clock or a cursor may have moved with nothing read
                await self._write(store, Batch(self._clock.state))
            if self._has_pending_file:
                self._pending_file.unlink(missing_ok=True)
                self._has_pending_file = False
        except (*_STORAGE_ERRORS, files.Unusable) as error:
            await self._failed(error)
            return False
        if self.fault:
            self.fault = None
            self._note("storage_recovered", "writing has resumed")
        self._report_drops()
        self.times_are_settled = not expects_sync
        self.on_commit()
        return True

    async def _write(self, store: Store, batch: Batch) -> None:
        for kind, detail in await store.write(batch, dict(self.cursors)):
            self._note(kind, detail)
        self.end = store.end

    def _report_drops(self) -> None:
        drops = self.buffer.dropped_readings, self.buffer.dropped_events
        if drops != self._reported_drops:
            readings, events = (now - before for now, before in zip(drops, self._reported_drops, strict=True))
            self._note("dropped", f"{readings} readings and {events} events were dropped while the buffer was full")
            self._reported_drops = drops

    async def _opened(self) -> Store:
        path = self.settings.path
        if self._store and self._store.db.was_moved:
            await self._close_store()
            self._note("storage_moved", f"{path} was removed or replaced while in use; opening it again")
        if self._suspect_corruption:
            await self._set_aside()
        if self._store is None:
            self._lock = files.lock(path) if self._lock is None else self._lock
            try:
                self._store = await Store.open(path)
            except sqlite3.DatabaseError as error:
                if not files.is_corruption(error):
                    raise
                await self._set_aside()
                self._store = await Store.open(path)
            self.end = self._store.end
            if self._store.db.is_new:
                self.cursors = {}
            self.set_sinks(self._sinks)
        return self._store

    async def _set_aside(self) -> None:
        await self._close_store()
        aside = files.set_aside(self.settings.path)
        self._suspect_corruption = False
        self._note("storage_corrupt", f"the history is corrupt; it is kept as {aside}, and a new one is begun")

    async def _close_store(self) -> None:
        store, self._store = self._store, None
        if store:
            await store.db.close()

    async def _failed(self, error: BaseException) -> None:
        code = files.result_code(error)
        self._suspect_corruption |= files.is_corruption(error)
        if code == sqlite3.SQLITE_FULL and self._store:
            with contextlib.suppress(*_STORAGE_ERRORS):
                self._report_pruned([step] if (step := await self._prune(self._store)) else [])
        if code == sqlite3.SQLITE_BUSY:
            reason = "another program holds a write lock on it; end its transaction."
        else:
            reason = f"{getattr(error, 'strerror', None) or error}; is the disk full or read-only?"
            await self._close_store()  # a file opened on a read-only disk stays read-only
        if self.fault is None:
            self._note("storage_failed", f"cannot write {self.settings.path}: {reason} Readings wait in memory.")
        self.fault = reason

    async def tidy(self, until: float) -> None:
        """Upkeep in small steps, at least one, while there is time before the next commit."""
        store, pruned = self._store, []
        most_rows = self.settings.max_size // 200 if self.settings.max_size else None
        try:
            while store and not self._stopping:
                worked = await merge(store.db, most_rows) or await shift_one_segment(store.db)
                if not worked and (step := await self._prune(store)):
                    pruned.append(step)
                    worked = True
                if not worked or time.monotonic() >= until:
                    break
        except _STORAGE_ERRORS as error:
            await self._failed(error)
        self._report_pruned(pruned)

    async def _prune(self, store: Store) -> Pruned | None:
        step = await prune(store.db, self.settings, self._clock.stamp(time.monotonic()))
        if step is None:
            return None
        for sink, position in self.cursors.items():
            if count := len(range(max(position.seq, step.seqs.start), step.seqs.stop)):
                self._note("sink_missed", f"{count} readings were pruned before sink {sink} had them")
        return step

    def _report_pruned(self, steps: list[Pruned]) -> None:
        counts: Counter[tuple[str, bool]] = Counter()
        until: dict[tuple[str, bool], int] = {}
        for step in steps:
            counts[step.reason, bool(step.seqs)] += len(step.seqs)
            until[step.reason, bool(step.seqs)] = step.until_ms
        for (reason, were_readings), count in counts.items():
            what = f"{count} readings" if were_readings else "summaries and events"
            self._note("pruned", f"deleted {what} up to {iso_time(until[reason, were_readings])}, as {reason}")
