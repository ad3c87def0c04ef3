"""Loads a TOML file however an editor saved it."""

import codecs
import contextlib
import re
import tomllib
from pathlib import Path
from typing import Any

from meterd.inputs.problems import ConfigError

_MAX_BYTES = 16_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Whole words beyond ASCII mean another code page, and a sound UTF-8 pair means a damaged line.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]|[\x81\x8d\x8f\x90\x9d]")
_UNCOMMENTED = re.compile(rb"""^(?:"[^"]*"|'[^']*'|[^#])*""")
_LIKELY_CAUSES = (
    (r"^\s*```", "remove the ``` lines that came with the pasted text"),
    (r"=\s*[“”‘’„]", 'use straight quotes (") in place of curly ones'),
    (r"=\s*-?\d+,\d", "write decimals with a point, as 0.5"),
    (r"=\s*0\d", "write the number without leading zeros"),
    (r"=\s*(?i:true|false|yes|no)\s*(#|$)", "write true or false in lower case"),
    (r"=\s*(\d[\d.]*\s*[A-Za-z]|[^\s\d\"'\[{+-])", 'put text and durations in quotes, as "5s"'),
    (r"\\", "write a backslash twice, or put the text in single quotes"),
    (r"^\s*\[[^\"]*\w +\w", 'put a name with spaces in quotes, as [meter."pump house"]'),
)


def decode(raw: bytes) -> str:
    """ValueError where the encoding would be a guess."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding:
        raw = raw.decode(encoding).encode()
    # Line by line, because a file edited on two systems can hold both encodings.
    lines = raw.rstrip(b"\0\x1a").replace(b"\r\r\n", b"\n").splitlines()
    legacy = {number: line for number, line in enumerate(lines, 1) if not _is_utf8(line)}
    if any(_NOT_WESTERN.search(line) for line in legacy.values()):
        for number, line in legacy.items():
            if not _UNCOMMENTED.findall(line)[0].isascii():
                raise ValueError(f"line {number} is neither UTF-8 nor Windows-1252")
    text = "\n".join(line.decode("cp1252" if n in legacy else "utf-8", "replace") for n, line in enumerate(lines, 1))
    return text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ") + "\n"


def _is_utf8(line: bytes) -> bool:
    return line.decode(errors="ignore").encode() == line


def load(path: Path) -> dict[str, Any]:
    return parse(read(path), path)


def read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
        if len(raw) > _MAX_BYTES:
            raise ConfigError(f"{path}: is larger than {_MAX_BYTES // 10**6} MB; is this the right file?")
        return decode(raw)
    except OSError as error:
        cure = ""
        if isinstance(error, PermissionError):
            cure = (
                "; use sudo, or join the group meterd. "
                f"For the service, run `sudo chgrp meterd {path}` and `sudo chmod 640 {path}`"
            )
        raise ConfigError(f"{path}: cannot be read: {error.strerror}{cure}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}; save the file as UTF-8") from None


def salvage(text: str, names: tuple[str, ...]) -> dict[str, Any] | None:
    """These top-level tables alone, from a file that has a syntax error. None if it may lie in them."""
    sections = re.split(r"(?m)^(?=[ \t]*\[)", text)
    wanted = [section for section in sections if re.search(rf"(?im)^\W*({'|'.join(names)})\b[\].]", section)]
    top_keys = re.findall(rf"(?im)^[ \t]*(?:{'|'.join(names)})[ \t]*=.*\n", sections[0])
    with contextlib.suppress(ValueError, RecursionError):
        return tomllib.loads("".join([*top_keys, *wanted]))
    return None


def parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"{path}: not valid TOML: {error}{_likely_cause(str(error), text)}") from None


def _likely_cause(message: str, text: str) -> str:
    # The line itself is never shown: it may hold a password.
    if "twice" in message and "'point'," in message:
        return "; a point's keys must all be in one place, so move these to where the point first appears"
    if "twice" in message or "overwrite" in message:
        return "; a name or key appears twice, so rename or remove one"
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    return next((f"; {cure}" for pattern, cure in _LIKELY_CAUSES if re.search(pattern, line)), "")
