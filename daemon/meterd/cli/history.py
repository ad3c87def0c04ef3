"""meterd query and meterd backup"""

import json
import sqlite3
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import click

from meterd.cli.common import DURATION, Command, config_option, table_lines
from meterd.config.load import draft_site
from meterd.history import files, queries
from meterd.history.export import READING_COLUMNS, csv_lines
from meterd.history.times import parse_time
from meterd.inputs.problems import ConfigError, suggest
from meterd.model import iso_time, to_datetime

_SUMMARY_COLUMNS = ("time", "ts_ms", "meter", "point", "unit", "min", "mean", "max", "count", "last", "consumption")
_Rows = Iterable[Sequence[Any]]


def _history_options(command: Command) -> Command:
    db_option = click.option("--db", type=click.Path(path_type=Path), help="A history file, in place of the config's.")
    return config_option(db_option(command))


def _history_path(config: Path, db: Path | None) -> Path:
    return db or draft_site(config, "history").history.path


@click.command()
@_history_options
@click.argument("names", nargs=-1, metavar="[METER [POINT]...]")
@click.option("--meter", "meters", multiple=True, help="Only this meter; may be repeated.")
@click.option("--point", "points", multiple=True, help="Only this point; may be repeated.")
@click.option("--since", metavar="TIME", help="As 24h, 2026-01-31 or 2026-01-31T08:00. Default: the beginning.")
@click.option("--until", metavar="TIME", help="Up to but not including this time.")
@click.option("--every", type=DURATION, help="One row for each period, as 15min, 1h or 1d.")
@click.option("--local", is_flag=True, help="Read, print and group times in the local time zone, not UTC.")
@click.option("--format", "form", type=click.Choice(["table", "csv", "json"], case_sensitive=False), default="table")
def query(
    config: Path,
    db: Path | None,
    names: tuple[str, ...],
    meters: tuple[str, ...],
    points: tuple[str, ...],
    since: str | None,
    until: str | None,
    every: float | None,
    local: bool,
    form: str,
) -> None:
    """Print readings from the history, oldest first."""
    selection = queries.Selection(
        meters + names[:1],
        points + names[1:],
        _time("--since", since, local) or 0,
        _time("--until", until, local) or queries.END_OF_TIME_MS,
    )
    if selection.since_ms >= selection.until_ms:
        raise ConfigError("--since must be before --until")
    if every is not None and every < 1:
        raise ConfigError("--every must be a second or more")

    def shown(ts_ms: int) -> str:
        return to_datetime(ts_ms).astimezone().isoformat(timespec="milliseconds") if local else iso_time(ts_ms)

    with files.reading(_history_path(config, db)) as connection:
        _check_names(connection, selection)
        columns: Sequence[str] = _SUMMARY_COLUMNS if every else READING_COLUMNS
        rows: Iterable[Any]
        if every:
            rows = queries.summaries(connection, selection, round(1000 * every), local=local)
        else:
            rows = queries.readings(connection, selection)
        cells = ((shown(row.ts_ms), *(getattr(row, column) for column in columns[1:])) for row in rows)
        sys.stdout.writelines({"table": _table, "csv": _csv, "json": _json}[form](columns, cells))


def _time(option: str, text: str | None, local: bool) -> int | None:
    try:
        return None if text is None else parse_time(text, local=local)
    except ValueError as error:
        raise ConfigError(f"{option}: {error}") from None


def _check_names(db: sqlite3.Connection, selection: queries.Selection) -> None:
    known = queries.known_points(db)
    meters = sorted({meter for meter, _ in known})
    points = sorted({point for meter, point in known if meter in selection.meters or not selection.meters})
    for kind, asked, present in (("meter", selection.meters, meters), ("point", selection.points, points)):
        for name in (name for name in asked if name not in present):
            raise ConfigError(f'the history has no {kind} "{name}"; {suggest(name, present)}')


def _table(columns: Sequence[str], rows: _Rows) -> Iterator[str]:
    without_ts_ms = ((row[0], *row[2:]) for row in chain([columns], rows))
    return (line + "\n" for line in table_lines(without_ts_ms, measured=200))


def _csv(columns: Sequence[str], rows: _Rows) -> Iterator[str]:
    lines = chain([columns], rows)
    while some := list(islice(lines, 500)):
        yield csv_lines(some)


def _json(columns: Sequence[str], rows: _Rows) -> Iterator[str]:
    yield "["
    for count, row in enumerate(rows):
        yield (("," if count else "") + "\n" + json.dumps(dict(zip(columns, row, strict=True)), ensure_ascii=False))
    yield "\n]\n"


@click.command()
@_history_options
@click.argument("name", metavar="TARGET")
def backup(config: Path, db: Path | None, name: str) -> None:
    """Copy the history to TARGET, a new file or a folder. The daemon may keep running."""
    path, target = _history_path(config, db), Path(name)
    if not (folder := target if name.endswith("/") else target.parent).is_dir():
        raise ConfigError(f"there is no folder {folder}; is the disk mounted?")
    if target.is_dir():
        target /= f"{path.stem}-{iso_time(parse_time('0s'))[:19].replace(':', '')}{path.suffix}"
    files.backup(path, target)
    click.echo(f"Copied {path} to {target} ({target.stat().st_size / 1e6:.1f} MB).")
