"""Holds the history's file open, and gets it back after a fault: a lock, a full disk, damage, or its removal.

The writer asks for the store with `opened` before each commit, and reports with `committed` or `failed`. After any
failure but another program's lock, the file is closed, and the next commit opens it afresh.

What must stay true: no file that holds readings is deleted before they are stored elsewhere, so a damaged one is
renamed. Nothing is written in the mount point of a disk that has gone.
"""

import contextlib
import errno
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path

from meterd.history.file import files
from meterd.history.write.buffer import Buffer
from meterd.history.write.store import Store
from meterd.inputs.problems import ConfigError

STORAGE_ERRORS = (sqlite3.Error, OSError)
# With these at start, the path or its owner is wrong, and waiting would only hide that.
_SETUP_ERRORS = (errno.EACCES, errno.ENOTDIR, errno.EEXIST, errno.ENOENT, errno.ENAMETOOLONG)


class Recovery:
    def __init__(self, path: Path, note: Callable[[str, str], None], on_open: Callable[[Store, bool], None]) -> None:
        """`on_open` is told of each store that is opened, and whether its file is another than the last."""
        self._path, self._note, self._on_open = path, note, on_open
        self.fault: str | None = None
        self.store: Store | None = None
        self._lock: int | None = None
        self._seen_on: Path | None = None
        self._pending_file = files.beside(path, ".pending")
        self._has_pending_file = self._suspects_corruption = self._is_another_file = False

    @property
    def has_lock(self) -> bool:
        return self._lock is not None

    def claim(self, buffer: Buffer) -> None:
        """Takes the right to write, and loads what the last stop could not commit. Unusable for a wrong set-up."""
        if files.is_sandboxed(self._path.parent):
            raise ConfigError(f"history.path: {files.sandbox_cure(self._path.parent)}")
        try:
            files.check_mounted(self._path.parent, None)
            self._lock = files.lock(self._path)
            self._load_pending(buffer)
            for path in (self._path, self._path.parent):
                if path.exists() and not os.access(path, os.W_OK) and not os.statvfs(path).f_flag & os.ST_RDONLY:
                    raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        except OSError as error:
            if error.errno not in _SETUP_ERRORS:
                raise
            raise files.Unusable(
                f"{self._path} cannot be written: {error.strerror}; check history.path, and that this user owns the "
                "file and its folder"
            ) from None

    def _load_pending(self, buffer: Buffer) -> None:
        if self._pending_file.exists():
            try:
                buffer.load(self._pending_file)
                self._has_pending_file = True
            except (ValueError, TypeError):
                aside = files.set_aside(self._pending_file)
                self._note("storage_corrupt", f"readings saved at the last stop are damaged; kept as {aside}")

    def save_pending(self, buffer: Buffer) -> None:
        buffer.save(self._pending_file)
        self._note("storage_pending", f"{buffer.readings} readings wait in {self._pending_file}")
        with contextlib.suppress(OSError):  # again, with that event
            buffer.save(self._pending_file)

    def suspect_corruption(self) -> None:
        self._suspects_corruption = True

    async def opened(self) -> Store:
        if self.store and self.store.db.was_moved:
            await self.release()  # the lock has gone with the file
            self._is_another_file = True
            self._note("storage_moved", f"{self._path} was removed or replaced while in use; opening it again")
        if self._suspects_corruption:
            await self._set_aside()
        if self.store is None:
            files.check_mounted(self._path.parent, self._seen_on)
            self._lock = files.lock(self._path) if self._lock is None else self._lock
            try:
                self.store = await Store.open(self._path)
            except sqlite3.DatabaseError as error:
                if not files.is_corruption(error):
                    raise
                await self._set_aside()
                self.store = await Store.open(self._path)
            self._on_open(self.store, self._is_another_file or self.store.db.is_new)
            self._is_another_file, self._seen_on = False, files.mount_point(self._path.parent)
        return self.store

    def committed(self) -> None:
        """All that was waiting is in the file."""
        if self._has_pending_file:
            self._pending_file.unlink(missing_ok=True)
            self._has_pending_file = False
        if self.fault:
            self.fault = None
            self._note("storage_recovered", "writing has resumed")

    async def failed(self, error: BaseException) -> None:
        self._suspects_corruption |= files.is_corruption(error)
        if files.result_code(error) == sqlite3.SQLITE_BUSY:
            reason = "another program holds a write lock on it; end its transaction."
        else:
            reason = f"{getattr(error, 'strerror', None) or error}; is the disk full, read-only or out?"
            await self._close_store()  # a file opened on a read-only disk stays read-only
        if self.fault is None:
            self._note("storage_failed", f"cannot write {self._path}: {reason} Readings wait in memory.")
        self.fault = reason

    async def release(self) -> None:
        await self._close_store()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    async def _set_aside(self) -> None:
        await self._close_store()
        aside = files.set_aside(self._path)
        self._suspects_corruption = False
        self._note("storage_corrupt", f"the history is corrupt; it is kept as {aside}, and a new one is begun")

    async def _close_store(self) -> None:
        store, self.store = self.store, None
        if store:
            await store.db.close()
