"""Checks that every step of every total is accounted for. It shares no code with the judge.

From one reading to the next, the rise must equal what was booked plus what the ledger holds. Archived readings are
taken a segment at a time. It goes in commit order, so a step of the clock changes nothing.
"""

import bisect
import sqlite3
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from meterd.history.format.records import Doubt, amount_in
from meterd.inputs.calendar import DAY_MS

_DAYS_CHECKED = 35
_PARTS = """
    SELECT segment, last_ms, last, used, unit FROM series CROSS JOIN rollups ON series = id AND hour_ms >= :since
    WHERE meter = :meter AND point = :point
    UNION ALL
    SELECT seq, ts_ms, value, used, unit FROM series CROSS JOIN recent ON +series = id
    WHERE meter = :meter AND point = :point AND value < x''
    ORDER BY 1, 2
"""
_ENTRIES = """
    SELECT seq, ts_ms, iif(is_counted, -amount, amount) FROM doubts
    WHERE meter = :meter AND point = :point AND withdrawn_by IS NULL AND (NOT is_counted OR kind = 'mismatch')
        AND (ts_ms >= :since OR seq >= :first_seq)
"""


class _Part(NamedTuple):
    """A reading, or those of one segment."""

    seq: int
    last_ms: int
    last: Any
    used: float | None
    unit: str


def mismatches(db: sqlite3.Connection) -> list[tuple[Doubt, int]]:
    """Each with its place in commit order. One that `is_counted` was booked, though the total did not rise by it."""
    db.execute("BEGIN")
    accounted_seq = db.execute("SELECT accounted_seq FROM site").fetchone()[0]
    since_ms = (db.execute("SELECT max(ts_ms) FROM newest").fetchone()[0] or 0) - _DAYS_CHECKED * DAY_MS
    # A sum's consumption is that of its parts, which are checked.
    totals = db.execute("SELECT meter, point FROM series WHERE counter EXCEPT SELECT meter, point FROM terms")
    found = []
    for meter, point in totals.fetchall():
        names = {"meter": meter, "point": point, "since": since_ms}
        parts = [_Part(*row) for row in db.execute(_PARTS, names) if row[0] >= accounted_seq]
        entries = db.execute(_ENTRIES, names | {"first_seq": parts[0].seq}).fetchall() if parts else []
        found += [(_as_doubt(meter, point, part, amount), part.seq) for part, amount in _unaccounted(parts, entries)]
    return found


def _unaccounted(parts: list[_Part], entries: list[tuple[int | None, int, float]]) -> Iterator[tuple[_Part, float]]:
    seqs, by_time = [part.seq for part in parts], sorted((part.last_ms, place) for place, part in enumerate(parts))
    entered = [0.0] * len(parts)
    for seq, ts_ms, amount in entries:
        if seq is not None and seq >= seqs[0]:
            entered[bisect.bisect_right(seqs, seq) - 1] += amount
        elif seq is None and (found := bisect.bisect_left(by_time, (ts_ms, 0))) < len(parts):  # an amendment's
            entered[by_time[found][1]] += amount
    for (before, part), in_the_ledger in zip(pairwise(parts), entered[1:], strict=True):
        is_comparable = before.unit == part.unit and not isinstance(before.last, str) and not isinstance(part.last, str)
        if is_comparable and before.used is not None and part.used is not None:
            amount = part.last - before.last - part.used - in_the_ledger
            if abs(amount) > 1e-5 + 1e-12 * max(abs(part.last), abs(before.last), abs(in_the_ledger)):
                yield part, round(amount, 6)


def _as_doubt(meter: str, point: str, part: _Part, amount: float) -> Doubt:
    what = "more than was accounted for" if amount > 0 else "less than was booked"
    detail = (
        f"the total does not add up: on its way to {part.last}, it rose by {amount_in(abs(amount), part.unit)} {what}"
    )
    return Doubt(0, part.last_ms, meter, point, part.unit, abs(amount), detail, amount < 0)
