"""Reads the history in commit order, for sinks. It blocks, so each sink calls it in its own thread."""

import bisect
import sqlite3
from array import array
from pathlib import Path
from typing import Any

from meterd.history import files
from meterd.history.store import EVENT_COLUMNS, READING_FIELDS, as_reading
from meterd.model import Event, Reading


class Outbox:
    def __init__(self, path: Path, gateway: str) -> None:
        self._path, self._gateway = path, gateway
        self._segment: tuple[int, ...] | None = None
        self._times = array("q")

    def readings(self, seq: int, limit: int) -> tuple[int, list[Reading]]:
        """Consecutive readings from `seq` on, and the seq of the first: a later one, if some were pruned."""
        with files.reading(self._path) as db:
            db.execute("BEGIN")  # one snapshot, so that no merge moves rows between the looks
            seq = max(seq, db.execute("SELECT seq FROM pruned").fetchone()[0])
            segment = db.execute(
                """SELECT first_seq, count, first_ms, last_ms, lap, shift_ms FROM segments
                   WHERE first_seq <= ? ORDER BY first_seq DESC LIMIT 1""",
                (seq,),
            ).fetchone()
            if segment and seq < segment[0] + segment[1]:
                rows = self._archived(db, segment, seq - segment[0], limit)
            else:
                self._segment, self._times = None, array("q")
                rows = db.execute(
                    f"""SELECT ts_ms, {READING_FIELDS} FROM recent CROSS JOIN series ON id = series
                       WHERE seq >= :seq AND seq < min(:seq + :limit, coalesce(
                           (SELECT min(first_seq) FROM segments WHERE first_seq > :seq), :seq + :limit))
                       ORDER BY seq""",
                    {"seq": seq, "limit": limit},
                ).fetchall()
        return seq, [as_reading(row, self._gateway) for row in rows]

    def _archived(self, db: sqlite3.Connection, segment: tuple[int, ...], index: int, limit: int) -> list[Any]:
        _, count, first_ms, last_ms, lap, shift_ms = segment
        source = "FROM series CROSS JOIN archive ON series = id AND ts_ms BETWEEN ? AND ? AND lap = ?"
        if segment != self._segment:
            # The segment's times, in order, turn a place in it into a short range to look up.
            times = db.execute(f"SELECT ts_ms {source} ORDER BY ts_ms", (first_ms, last_ms, lap))
            self._segment, self._times = segment, array("q", (ts_ms for (ts_ms,) in times))
        first, last = self._times[index], self._times[min(index + limit, count) - 1]
        return db.execute(
            f"SELECT ts_ms + ?, {READING_FIELDS} {source} ORDER BY ts_ms, id LIMIT ? OFFSET ?",
            (shift_ms, first, last, lap, limit, index - bisect.bisect_left(self._times, first)),
        ).fetchall()

    def events(self, first_id: int, limit: int) -> list[tuple[int, Event]]:
        with files.reading(self._path) as db:
            rows = db.execute(
                f"SELECT id, {EVENT_COLUMNS} FROM log WHERE id >= ? ORDER BY id LIMIT ?", (first_id, limit)
            )
            return [(event_id, Event._make((*rest, self._gateway))) for event_id, *rest in rows]
