"""The consumption report, with each line beside that of the period before. All the sums are the report's own."""

import sqlite3
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any

from meterd.history.read.queries import Selection
from meterd.history.read.report import Line, report_lines
from meterd.history.read.summaries import Name
from meterd.inputs.calendar import PERIODS, Calendar

_COMPARED = ("consumption", "doubtful", "coverage")
COLUMNS = (*Line._fields, *(f"previous_{column}" for column in _COMPARED))


def compared_lines(
    db: sqlite3.Connection, since_ms: int, until_ms: int, by: str, calendar: Calendar
) -> Iterator[tuple[Any, ...]]:
    """In the order of COLUMNS. A total with a line in only one of the two periods has None for the other's figures."""
    period = PERIODS[by]
    one_period_earlier = calendar.start(calendar.start(since_ms, period) - 1, period)
    for (_, before), (start, present) in pairwise(_periods(db, one_period_earlier, until_ms, by, calendar)):
        for name in sorted(before.keys() | present.keys()):
            previous = [getattr(before[name], column) if name in before else None for column in _COMPARED]
            if name in present:
                yield (*present[name], *previous)
            else:
                label = calendar.local(start).date().isoformat()[: len(before[name].period)]
                yield (label, *name, None, None, None, None, 0.0, start, calendar.end(start, period), *previous)


def _periods(
    db: sqlite3.Connection, start: int, until_ms: int, by: str, calendar: Calendar
) -> Iterator[tuple[int, dict[Name, Line]]]:
    """The start and the lines of every period, also of those that have no lines."""
    lines = report_lines(db, Selection(since_ms=start, until_ms=until_ms), by, calendar)
    groups = groupby(lines, key=lambda line: line.ts_ms)
    upcoming = next(groups, None)
    while start < until_ms:
        if upcoming and upcoming[0] == start:
            yield start, {Name(line.meter, line.point, line.unit): line for line in upcoming[1]}
            upcoming = next(groups, None)
        else:
            yield start, {}
        start = calendar.end(start, PERIODS[by])
