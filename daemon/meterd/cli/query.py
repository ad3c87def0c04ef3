"""meterd query, meterd report and meterd backup"""

import gc
import json
import sqlite3
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any

import click

from meterd.cli.common import Parsed, table_lines
from meterd.cli.history_options import Place, chosen, history_options, span, span_options, timezone_option
from meterd.history.file import files
from meterd.history.format.records import Codes
from meterd.history.read import queries
from meterd.history.read.export import READING_COLUMNS, csv_lines
from meterd.history.read.queries import stored_codes
from meterd.history.read.report import ReportLine, report_lines
from meterd.history.read.summaries import summaries
from meterd.inputs.calendar import PERIODS, Calendar, Period
from meterd.inputs.problems import ConfigError
from meterd.inputs.times import names_the_calendar, parse_period
from meterd.model import iso_time, meaning_of

_SUMMARY_COLUMNS = ("time", "ts_ms", "meter", "point", "unit", "min", "mean", "max", "count", "last", "consumption")
_MAPPED_BYTES = 256_000_000  # a year's report then takes a third less time
_Rows = Iterable[Sequence[Any]]

_format_option = click.option(
    "--format", "form", type=click.Choice(["table", "csv", "json"], case_sensitive=False), default="table"
)
_names_argument = click.argument("names", nargs=-1, metavar="[METER [POINT]... | METER.POINT...]")
_meter_option = click.option("--meter", "meters", multiple=True, help="Only this meter; may be repeated.")
_point_option = click.option("--point", "points", multiple=True, help="Only this point; may be repeated.")


@click.command()
@history_options
@_names_argument
@_meter_option
@_point_option
@span_options
@click.option("--every", type=Parsed("period", parse_period), help="One row for each period, as 15min, 1d or 1month.")
@click.option("--local", is_flag=True, help="Read, print and group times in the site's time zone, not UTC.")
@timezone_option
@_format_option
def query(
    config: Path,
    db: Path | None,
    names: tuple[str, ...],
    meters: tuple[str, ...],
    points: tuple[str, ...],
    since: str | None,
    until: str | None,
    every: Period | None,
    local: bool,
    timezone: str | None,
    form: str,
) -> None:
    """Print readings from the history, oldest first.

    Dates and periods are the site's if the config sets `timezone`, with --local, and with months, years, today
    and yesterday. Otherwise they are UTC's.
    """
    place = Place.of(config, db)
    with files.reading(place.path) as connection:
        zone = timezone or place.timezone(connection)
        asks_for_calendar = (every and every.months) or any(names_the_calendar(text or "") for text in (since, until))
        calendar = Calendar.named(zone) if zone or local or asks_for_calendar else Calendar()
        since_ms, until_ms = span(since, until, calendar)
        selection = chosen(connection, names, meters, points)._replace(since_ms=since_ms, until_ms=until_ms)

        def shown(ts_ms: int) -> str:
            is_local = local or ((every or timezone) and calendar.offset_ms(ts_ms))
            return calendar.local(ts_ms).isoformat(timespec="milliseconds") if is_local else iso_time(ts_ms)

        columns: Sequence[str] = _SUMMARY_COLUMNS if every else READING_COLUMNS
        rows: Iterable[Any] = (
            summaries(connection, selection, every, calendar) if every else queries.readings(connection, selection)
        )
        cells: _Rows = ((shown(row.ts_ms), *(getattr(row, name) for name in columns[1:])) for row in rows)
        if codes := stored_codes(connection, selection):
            _print(form, (*columns, "meaning"), _with_meanings(columns, cells, codes))
        else:
            _print(form, columns, cells)


def _with_meanings(columns: Sequence[str], rows: _Rows, codes: Codes) -> _Rows:
    """A period is named by the state that it ended in."""
    point_of = itemgetter(columns.index("meter"), columns.index("point"))
    value = columns.index("last" if "last" in columns else "value")
    return ((*row, meaning_of(row[value], codes.get(point_of(row)))) for row in rows)


@click.command()
@history_options
@_names_argument
@_meter_option
@_point_option
@click.option("--by", type=click.Choice(list(PERIODS), case_sensitive=False), default="month", show_default=True)
@span_options
@timezone_option
@_format_option
def report(
    config: Path,
    db: Path | None,
    names: tuple[str, ...],
    meters: tuple[str, ...],
    points: tuple[str, ...],
    by: str,
    since: str | None,
    until: str | None,
    timezone: str | None,
    form: str,
) -> None:
    """Print the consumption of every total, by the site's days, weeks, months or years.

    A doubtful amount is not part of the consumption; `meterd amend` settles it. Coverage is the percentage of the
    period's hours in which the total was read.
    """
    gc.disable()  # it makes many rows and no cycles
    place = Place.of(config, db)
    with files.reading(place.path) as connection:
        connection.execute(f"PRAGMA mmap_size = {_MAPPED_BYTES}")
        calendar = Calendar.named(timezone or place.timezone(connection))
        since_ms, until_ms = span(since, until, calendar)
        selection = chosen(connection, names, meters, points)._replace(since_ms=since_ms, until_ms=until_ms)
        _print(form, ReportLine._fields, report_lines(connection, selection, by, calendar))
        sys.stdout.flush()
        for note in _notes(connection, selection):
            click.echo(f"note: {note}", err=True)


def _notes(db: sqlite3.Connection, selection: queries.Selection) -> Iterator[str]:
    where, names = selection.where()
    if not db.execute(f"SELECT 1 FROM series WHERE counter AND {where}", names).fetchone():
        yield "there are no totals here; a point becomes one with `counter = true` or `integrate`"
    doubts = [doubt for doubt in queries.open_doubts(db, selection) if doubt.is_counted]
    if doubts:
        yield f"the figures include bookings from format 1 that look false ({len(doubts)} of them); see `meterd amend`"


def _print(form: str, columns: Sequence[str], rows: _Rows) -> None:
    pieces = {"table": table, "csv": _csv, "json": _json}[form](columns, rows)
    while some := "".join(islice(pieces, 20)):
        sys.stdout.write(some)


def table(columns: Sequence[str], rows: _Rows) -> Iterator[str]:
    shown = [index for index, name in enumerate(columns) if not name.endswith("_ms")]
    cells = map(itemgetter(*shown), chain([columns], rows))
    return (line + "\n" for line in table_lines(cells, measured=200))


def _csv(columns: Sequence[str], rows: _Rows) -> Iterator[str]:
    lines = chain([columns], rows)
    while some := list(islice(lines, 500)):
        yield csv_lines(some)


def _json(columns: Sequence[str], rows: _Rows) -> Iterator[str]:
    encode = json.JSONEncoder(ensure_ascii=False).encode
    yield "["
    for count, row in enumerate(rows):
        yield ("," if count else "") + "\n" + encode(dict(zip(columns, row, strict=True)))
    yield "\n]\n"


@click.command()
@history_options
@click.argument("name", metavar="TARGET")
def backup(config: Path, db: Path | None, name: str) -> None:
    """Copy the history to TARGET, a new file or a folder. The daemon may keep running."""
    path, target = db or Place.of(config, db).path, Path(name)
    if not (folder := target if name.endswith("/") else target.parent).is_dir():
        raise ConfigError(f"there is no folder {folder}; is the disk mounted?")
    if target.is_dir():
        target /= f"{path.stem}-{time.strftime('%Y-%m-%dT%H%M%S', time.gmtime())}{path.suffix}"
    files.backup(path, target)
    click.echo(f"Copied {path} to {target} ({target.stat().st_size / 1e6:.1f} MB).")
