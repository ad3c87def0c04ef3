"""Repeats a history's amendments in a copy that has been given its readings, so that their figures agree."""

import json
from pathlib import Path
from typing import Any

from meterd.history.amend import renaming, withdrawal
from meterd.history.amend.amendments import show_again
from meterd.history.file import files
from meterd.history.file.database import Database
from meterd.history.write.store import Store

_FINGERPRINT = "SELECT timezone, (SELECT max(id) FROM amendments), (SELECT max(id) FROM doubts) FROM site"


class Mirror:
    def __init__(self, source: Path) -> None:
        self._source = source
        self._seen: tuple[object, ...] = ()

    async def catch_up(self, store: Store) -> None:
        """It blocks while it reads the source."""
        copy = store.db
        with files.reading(self._source) as source:
            source.execute("BEGIN")
            fingerprint = source.execute(_FINGERPRINT).fetchone()
            if fingerprint == self._seen:
                return
            amendments, doubts, corrections = (
                source.execute(f"SELECT * FROM {table}").fetchall() for table in ("amendments", "doubts", "corrections")
            )
        first_ms = await copy.value("SELECT min(ts_ms) FROM hour_parts WHERE count")
        if first_ms is None:
            return
        async with copy.transaction():
            done = set(await copy.rows("SELECT id, ts_ms FROM amendments"))
            for row in amendments:
                if row[:2] not in done:
                    await _repeat(copy, row[0], row[2], json.loads(row[6]))
                    await copy.rows("REPLACE INTO amendments VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
            # What lies before the copy's first hour is not its concern.
            await copy.rows("DELETE FROM doubts")
            await copy.many(
                f"INSERT INTO doubts VALUES ({', '.join('?' * 10)})", [r for r in doubts if r[1] >= first_ms]
            )
            await copy.rows("DELETE FROM corrections")
            await copy.many(
                "INSERT INTO corrections VALUES (?, ?, ?, ?, ?, ?)", [r for r in corrections if r[1] >= first_ms]
            )
        self._seen = fingerprint
        await store.set_zone(fingerprint[0])
        await store.load()


async def _repeat(copy: Database, number: int, action: str, scope: dict[str, Any]) -> None:
    if action == "withdraw":
        await withdrawal.hide(copy, number, scope["points"], withdrawal.Stretch(scope["since_ms"], scope["until_ms"]))
    elif action == "rename":
        await renaming.move(copy, renaming.Name(*scope["old"]), renaming.Name(*scope["new"]))
    elif action == "undo":
        sql = "SELECT scope FROM amendments WHERE id = ? AND action = 'withdraw'"
        if undone := await copy.value(sql, (scope["amendment"],)):
            await show_again(copy, scope["amendment"], json.loads(undone))
