"""The names of coded states, kept in the file so that a backup can be read without its config.

Readings keep their numbers. The names are the config's latest, and stay when a point leaves it. Their table is made
when the first name is stored.
"""

import sqlite3
from collections.abc import Mapping

from meterd.history.file.database import Database
from meterd.history.read.queries import Selection

Codes = Mapping[tuple[str, str], Mapping[int, str]]  # by meter and point

_HAS_TABLE = "SELECT 1 FROM sqlite_master WHERE name = 'codes'"
# A code is text because it may be beyond SQLite's integers.
_TABLE = """CREATE TABLE IF NOT EXISTS codes (
    meter TEXT NOT NULL, point TEXT NOT NULL, code TEXT NOT NULL, meaning TEXT NOT NULL,
    PRIMARY KEY (meter, point, code)) WITHOUT ROWID"""


async def store_codes(db: Database, codes: Codes) -> None:
    """Replaces the names of these points. Nothing is written if they are as stored."""
    wanted = {(*point, str(code), name) for point, names in codes.items() for code, name in names.items()}
    stored = await db.rows("SELECT * FROM codes") if await db.value(_HAS_TABLE) else []
    if wanted != {row for row in stored if row[:2] in codes}:
        async with db.transaction():
            await db.rows(_TABLE)
            await db.many("DELETE FROM codes WHERE meter = ? AND point = ?", list(codes))
            await db.many("INSERT INTO codes VALUES (?, ?, ?, ?)", wanted)


def stored_codes(db: sqlite3.Connection, selection: Selection) -> Codes:
    codes: dict[tuple[str, str], dict[int, str]] = {}
    if db.execute(_HAS_TABLE).fetchone():
        where, names = selection.where()
        for meter, point, code, name in db.execute(f"SELECT * FROM codes WHERE {where}", names):
            codes.setdefault((meter, point), {})[int(code)] = name
    return codes
