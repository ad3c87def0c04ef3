"""A sink's folder, which may be on a disk that comes and goes."""

import contextlib
import os
import zlib
from pathlib import Path

from meterd.history.file import files
from meterd.sinks.base import SinkContext


class Folder:
    """It is made only the first time. Later, its absence means that the disk is out, and rows must wait."""

    def __init__(self, path: Path, context: SinkContext) -> None:
        self.path = path
        # Beside the history, so that it is known after a restart, and while the disk is out.
        key = zlib.crc32(os.fsencode(f"{context.name}\0{path}"))
        self._record = context.history and files.beside(context.history, f".sink-{key:08x}")
        self._seen_on: Path | None = None
        with contextlib.suppress(OSError):
            if self._record and (text := self._record.read_bytes()):
                self._seen_on = Path(os.fsdecode(text))

    def check(self) -> None:
        """OSError, with the cure, unless rows that are written here would land where they are meant to."""
        try:
            files.check_mounted(self.path, self._seen_on)
        except OSError as error:
            forget = f", or delete {self._record} and restart if it has gone for good" if self._seen_on else ""
            raise OSError(f"{error.strerror}; put it back{forget}") from None
        if self._seen_on and not self.path.is_dir():
            raise OSError(f"{self.path} has gone; is its disk out? If you removed the folder, make it again")

    def prepare(self) -> None:
        self.check()
        if not os.access(self.path, os.W_OK) and files.is_sandboxed(self.path):
            raise OSError(files.sandbox_cure(self.path))
        self.path.mkdir(parents=True, exist_ok=True)
        if (mounted_at := files.mount_point(self.path)) != self._seen_on:
            self._seen_on = mounted_at
            with contextlib.suppress(OSError):  # the history's disk may be full
                if self._record:
                    self._record.write_bytes(os.fsencode(mounted_at))
