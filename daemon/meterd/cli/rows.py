"""Prints rows as a table, CSV or JSON, without holding them all."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import click

from meterd.cli.common import table_lines
from meterd.history.read.export import csv_lines

Rows = Iterable[Sequence[Any]]
format_option = click.option(
    "--format", "form", type=click.Choice(["table", "csv", "json"], case_sensitive=False), default="table"
)


def print_rows(form: str, columns: Sequence[str], rows: Rows) -> None:
    pieces = {"table": table, "csv": _csv, "json": _json}[form](columns, rows)
    while some := "".join(islice(pieces, 20)):
        sys.stdout.write(some)


def table(columns: Sequence[str], rows: Rows) -> Iterator[str]:
    shown = [index for index, name in enumerate(columns) if not name.endswith("_ms")]
    cells = map(itemgetter(*shown), chain([columns], rows))
    return (line + "\n" for line in table_lines(cells, measured=200))


def _csv(columns: Sequence[str], rows: Rows) -> Iterator[str]:
    lines = chain([columns], rows)
    while some := list(islice(lines, 500)):
        yield csv_lines(some)


def _json(columns: Sequence[str], rows: Rows) -> Iterator[str]:
    encode = json.JSONEncoder(ensure_ascii=False).encode
    yield "["
    for count, row in enumerate(rows):
        yield ("," if count else "") + "\n" + encode(dict(zip(columns, row, strict=True)))
    yield "\n]\n"
