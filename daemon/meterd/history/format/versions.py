"""The file's formats: how a new file is made, how an old one is migrated, and how one is read as it stands.

Format 2 only adds tables and replaces the views, so a migration is one small transaction whatever the file's size.
"""

import re
import sqlite3
from pathlib import Path

APPLICATION_ID = 0x4D545244  # "MTRD"
FORMAT = 2

_VIEWS_OF_FORMAT_1 = ("samples", "readings", "latest", "events", "hour_parts", "hourly", "daily")
_MARKS = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT};"


def _script(name: str) -> str:
    return (Path(__file__).parent / name).read_text(encoding="utf-8")


def _additions() -> str:
    return _script("ledger.sql") + _script("views.sql")


def creation() -> str:
    return _script("schema.sql") + _additions() + _MARKS


def migration() -> str:
    return "".join(f"DROP VIEW IF EXISTS {view};" for view in _VIEWS_OF_FORMAT_1) + _additions() + _MARKS


def read_as_current(db: sqlite3.Connection) -> None:
    """Gives a read-only connection to format 1 what format 2 adds, as temporary tables and views."""
    db.execute("PRAGMA temp_store = MEMORY")
    db.executescript(re.sub(r"(?m)^CREATE ", "CREATE TEMP ", _additions()))
