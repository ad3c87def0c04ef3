"""Reads the files to be imported, within a bound on their size."""

import re
import string
import sys
import unicodedata
from pathlib import Path

from meterd.importing.notes import Kind, Notes
from meterd.inputs import tomlfile
from meterd.inputs.problems import ConfigError

MAX_BYTES = 2_000_000
STANDARD_INPUT = Path("-")
_FULL_WIDTH = {ord(sign) + 0xFEE0: sign for sign in string.digits + string.ascii_letters + ".-+/%()"}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: Path, encoding: str | None, notes: Notes) -> str:
    try:
        with sys.stdin.buffer if path == STANDARD_INPUT else path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path}: is larger than {MAX_BYTES // 10**6} MB; import only the part about Modbus")
    if raw.startswith(_WORKBOOKS):
        raise ConfigError(f"{path}: is a workbook or an archive; save the sheet as CSV and import that")
    if raw.startswith(b"%PDF"):
        raise ConfigError(f"{path}: is a PDF; paste its table into a spreadsheet, save that as CSV and import it")
    try:
        text = tomlfile.decode(raw.decode(encoding).encode() if encoding else raw)
    except LookupError:
        raise ConfigError(f'--encoding: "{encoding}" is not known; examples are cp1250, cp1251 and gbk') from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}; save it as UTF-8, or name its encoding, as --encoding cp1250") from None
    if not encoding and b"\0" not in raw and raw.decode(errors="ignore").encode() != raw:
        notes.add(Kind.ASSUMED, "the encoding is Windows-1252; if accents are wrong, give --encoding", path.name)
    text = text.translate(_FULL_WIDTH)
    # The fences of pasted text become blank lines, so that line numbers stay true.
    return unicodedata.normalize("NFC", re.sub(r"(?m)^[ \t]*```\w*[ \t]*$", "", text))
