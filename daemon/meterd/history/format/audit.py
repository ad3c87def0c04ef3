"""Looks over the totals of a format 1 file as it is migrated. It changes no figure.

Format 1 booked every rise, also the one back from a false zero. Steps far beyond those around them become doubts
that stay counted until a person dismisses them. The judge also learns here how fast each total counts.
"""

import sqlite3
import statistics
from collections.abc import Iterator
from decimal import Decimal
from itertools import pairwise
from typing import Any, NamedTuple

from meterd.history.format.records import Doubt
from meterd.inputs.calendar import HOUR_MS
from meterd.readings.totals.memory import Memory, Track, Verdict
from meterd.readings.totals.pace import Dial, Pace, Sample
from meterd.readings.values import as_decimal

# So that this takes seconds, only the busiest hours are read step by step. Any other counts as one step.
_MOST_READINGS_READ = 400_000
_STEPS_AROUND = 5


class _Part(NamedTuple):
    """A segment's share of a series; `segment` is None for the readings that are not archived yet."""

    segment: int | None
    size: int
    max: Any
    last_ms: int
    last: Any
    used: float


class _Step(NamedTuple):
    ts_ms: int
    value: Any
    used: float


class Findings(NamedTuple):
    doubts: list[Doubt]
    memories: list[tuple[str, str, str]]  # meter, point and the judge's memory


def audit(db: sqlite3.Connection) -> Findings:
    findings = Findings([], [])
    totals = db.execute("SELECT id, meter, point, unit FROM series WHERE counter").fetchall()
    for series, *name in totals:
        parts = _parts(db, series)
        if not parts or any(isinstance(part.max, str) for part in parts):
            continue
        busiest = sorted((index for index, part in enumerate(parts) if part.used), key=lambda index: -parts[index].used)
        most_parts = max(2, _MOST_READINGS_READ // len(totals) // max(part.size for part in parts))
        read = {index: _steps(db, series, parts[index]) for index in busiest[:most_parts]}
        pace = _pace(parts, [steps for steps in read.values() if steps])
        for index in sorted(busiest):
            for ts_ms, amount, detail in _false_steps(parts, index, read.get(index), pace):
                findings.doubts.append(Doubt(0, ts_ms, name[0], name[1], name[2], amount, detail, True))
        for ts_ms, value in db.execute("SELECT ts_ms, value FROM newest WHERE series = ?", (series,)):
            last = Sample(as_decimal(value), ts_ms / 1000)
            memory = Memory([Track(0, Verdict.COUNTED, last, last, pace)], last.value)
            # A total that rests on zero may be a booting meter's, and will then come back to where it was.
            if value == 0 and (counted := [part for part in parts if part.max]):
                left = Sample(as_decimal(counted[-1].max), counted[-1].last_ms / 1000)
                memory.tracks.insert(0, Track(-1, Verdict.COUNTED, left, left, pace))
            findings.memories.append((name[0], name[1], memory.dumps(unit=name[2], form="")))
    return findings


def _parts(db: sqlite3.Connection, series: int) -> list[_Part]:
    sql = "SELECT segment, count, max, last_ms, last, coalesce(used, 0) FROM rollups WHERE series = ? ORDER BY segment"
    parts = [_Part(*row) for row in db.execute(sql, (series,))]
    if steps := _steps(db, series, None):
        highest = max((step.value for step in steps), key=lambda value: (isinstance(value, str), value))
        parts.append(_Part(None, len(steps), highest, steps[-1].ts_ms, steps[-1].value, sum(s.used for s in steps)))
    return parts


def _steps(db: sqlite3.Connection, series: int, part: _Part | None) -> list[_Step]:
    """None are left once the readings have expired."""
    if part is None or part.segment is None:
        rows = db.execute("SELECT ts_ms, value, coalesce(used, 0) FROM recent WHERE series = ? ORDER BY seq", (series,))
    else:
        rows = db.execute(
            """SELECT ts_ms, value, coalesce(used, 0) FROM filed
               WHERE segment = :segment AND series = :series AND ts_ms <= :last_ms
                   AND ts_ms >= (SELECT first_ms FROM segments WHERE first_seq = :segment) ORDER BY ts_ms""",
            {"segment": part.segment, "series": series, "last_ms": part.last_ms},
        )
    return [_Step(*row) for row in rows]


def _pace(parts: list[_Part], busiest: list[list[_Step]]) -> Pace:
    """Medians, which a few false steps cannot move."""
    rises = [
        (after.used, after.used / max(after.ts_ms - before.ts_ms, 1) * 1000)
        for steps in busiest
        for before, after in pairwise(steps)
        if after.used
    ]
    if len(rises) < _STEPS_AROUND:  # it was read seldom, or the readings have expired
        rises += [
            (after.used / after.size, after.used / max(after.last_ms - before.last_ms, HOUR_MS) * 1000)
            for before, after in pairwise(parts)
            if after.used
        ]
    if len(rises) < 2:
        return Pace()
    return Pace(*(Decimal(f"{statistics.median_low(column):.6g}") for column in zip(*rises, strict=True)))


def _false_steps(
    parts: list[_Part], place: int, steps: list[_Step] | None, pace: Pace
) -> Iterator[tuple[int, float, str]]:
    part, earlier = parts[place], parts[max(0, place - 1)]
    before = _Step(earlier.last_ms, earlier.last, 0) if place else None
    if not steps:
        steps, pace = [_Step(part.last_ms, part.last, part.used)], pace._replace(stride=pace.stride * part.size)
    usual = float(pace.stride)
    for index, step in enumerate(steps):
        if step.used <= 2 * usual:
            continue
        previous = steps[index - 1] if index else before or step
        # A pump that starts goes on at a like rate, which a false step does not.
        around = sorted(other.used for other in steps[max(0, index - _STEPS_AROUND) : index + _STEPS_AROUND + 1])
        local = pace.joined(Pace(as_decimal(around[-3]))) if len(around) >= 3 else pace
        seconds = max(step.ts_ms - previous.ts_ms, 0) / 1000
        if step.used <= local.possible(as_decimal(min(previous.value, step.value)), seconds, Dial()):
            continue
        # If the total had been nearly this high before, it has come back, and the rest of the way was real.
        highs = [
            *(high for other in parts[:place] for high in (other.last, other.max)),
            *(other.value for other in steps[:index]),
        ]
        track = max((high for high in highs if high <= step.value), default=None)
        real = step.value - track if track is not None and step.value - track < step.used / 2 else 0
        detail = f"the total went from {previous.value} to {step.value}, and format 1 counted that as used"
        yield step.ts_ms, round(step.used - real, 6), detail
