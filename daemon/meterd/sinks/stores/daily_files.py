"""JSON Lines and CSV, in one file for each UTC day."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import BinaryIO

from pydantic import Field

from meterd.history.read.export import READING_COLUMNS, csv_lines, reading_json, reading_row
from meterd.inputs.calendar import DAY_MS
from meterd.inputs.fields import Line
from meterd.model import Reading, iso_time
from meterd.sinks.base import Sink, SinkContext, SinkOptions
from meterd.sinks.stores.folder import Folder

_CHUNK_BYTES = 1_000_000


class FileOptions(SinkOptions):
    path: Line = Field(description='name a folder, or a file such as "export/site.jsonl"')


class _DailyFiles(Sink, ABC):
    Options = FileOptions
    options: FileOptions
    batch_size = 1000
    _suffix: str
    _header = b""

    @abstractmethod
    def _line(self, reading: Reading) -> str: ...

    def __init__(self, options: FileOptions, context: SinkContext) -> None:
        super().__init__(options, context)
        self._pattern = context.folder / options.path
        if not self._pattern.suffix or self._pattern.is_dir():
            self._pattern /= f"readings{self._suffix}"
        self.folder = Folder(self._pattern.parent, context)
        # For each file, where lines that it has already may go on; None once a new line has shown that none do.
        self._replay_at: dict[Path, int | None] = {}

    async def check_receiver(self) -> str:
        self.folder.check()
        return f"{self.folder.path} can be written"

    async def send(self, readings: Sequence[Reading]) -> None:
        self.folder.prepare()
        for day, of_day in groupby(readings, key=lambda reading: reading.ts_ms // DAY_MS):
            path = self._pattern.with_stem(f"{self._pattern.stem}-{iso_time(day * DAY_MS)[:10]}")
            lines = [self._line(reading).encode() for reading in of_day]
            with path.open("a+b") as file:
                if path not in self._replay_at:
                    _cut_unfinished_line(file)
                new = self._without_replayed(file, path, lines)
                header = self._header if file.seek(0, os.SEEK_END) == 0 else b""
                file.write(header + b"".join(new))
                file.flush()
                os.fsync(file.fileno())

    def _without_replayed(self, file: BinaryIO, path: Path, lines: list[bytes]) -> list[bytes]:
        """After a crash, rows come again in the order in which they were written, from however far back."""
        place = self._replay_at.get(path, 0)
        for count, line in enumerate(lines):
            self._replay_at[path] = place = None if place is None else _end_of_line(file, line, place)
            if place is None:
                return lines[count:]
        return []


def _cut_unfinished_line(file: BinaryIO) -> None:
    """A crash can leave one."""
    size = file.seek(0, os.SEEK_END)
    start = file.seek(max(0, size - _CHUNK_BYTES))
    if (whole := start + file.read().rfind(b"\n") + 1) < size:
        file.truncate(whole)


def _end_of_line(file: BinaryIO, line: bytes, start: int) -> int | None:
    """Where the first such line from `start` on ends."""
    file.seek(start)
    if file.read(len(line)) == line:
        return start + len(line)
    while True:
        file.seek(start)
        chunk = file.read(_CHUNK_BYTES + len(line))
        if (found := chunk.find(line)) >= 0:
            return start + found + len(line)
        if len(chunk) <= _CHUNK_BYTES:
            return None
        start += _CHUNK_BYTES


class JsonlSink(_DailyFiles):
    _suffix = ".jsonl"

    def _line(self, reading: Reading) -> str:
        return json.dumps(reading_json(reading), ensure_ascii=False) + "\n"


class CsvSink(_DailyFiles):
    _suffix = ".csv"
    _header = csv_lines([(*READING_COLUMNS, "gateway")]).encode()

    def _line(self, reading: Reading) -> str:
        return csv_lines([(*reading_row(reading), reading.gateway)])
