"""Watches the write-ahead log, which grows without limit while another program holds a read transaction."""

import os
from collections.abc import Callable

from meterd.history.file import files
from meterd.history.file.database import Database
from meterd.processes import holders

_USUAL_BYTES = 6_000_000
_PAGE_BYTES = 2048
_LOOKS_TO_BE_SURE = 3  # an ordinary query may be under way at one of them


class WalWatch:
    def __init__(self, note: Callable[[str, str], None]) -> None:
        self._note = note
        self.problem: str | None = None
        self._looks_blocked = self._last_size = 0

    async def look(self, db: Database, max_size: int | None) -> None:
        size = files.size(files.beside(db.path, "-wal"))
        allowed = min(_USUAL_BYTES, max_size // 2) if max_size else _USUAL_BYTES
        # The file stays large after a merge, and is then reused. A checkpoint at each commit would double the writes.
        is_suspect = size > allowed and (size > self._last_size or self._looks_blocked > 0)
        self._last_size, stuck = size, 0
        if is_suspect:
            ((_, pages, moved),) = await db.rows("PRAGMA wal_checkpoint(PASSIVE)")
            stuck = (pages - moved) * _PAGE_BYTES
        self._looks_blocked = self._looks_blocked + 1 if stuck > allowed / 2 else 0
        was_blocked = self.problem is not None
        if self._looks_blocked >= _LOOKS_TO_BE_SURE:
            self.problem = self._describe(db, size, max_size)
            if not was_blocked:
                self._note("storage_blocked", self.problem)
        elif was_blocked:
            self.problem = None
            self._note("storage_recovered", "the read transaction has ended, and the -wal file is reused again")

    @staticmethod
    def _describe(db: Database, size: int, max_size: int | None) -> str:
        whole = size + files.size(db.path)
        beyond = (
            f", which takes the history to {whole / 1e6:.1f} MB, past max_size" if max_size and whole > max_size else ""
        )
        readers = [str(holder) for holder in holders(db.path) if holder.pid != os.getpid()]
        who = "; ".join(readers) or f"`sudo fuser -v {db.path}` names it"
        return (
            f"another program holds a read transaction open ({who}), so the -wal file has grown to "
            f"{size / 1e6:.1f} MB{beyond}. End that transaction; deleting readings cannot help"
        )
