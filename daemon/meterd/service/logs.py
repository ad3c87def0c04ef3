"""Log output for a terminal, the journal, or a collector that reads JSON."""

import logging
import os
import sys

import structlog
from structlog.typing import EventDict, Processor, WrappedLogger

FORMATS = ("auto", "text", "journal", "json")
LEVELS = ("debug", "info", "warning", "error")
_SYSLOG_PRIORITY = {"debug": 7, "info": 6, "warning": 4, "error": 3, "critical": 2}


def _stderr_is_journal() -> bool:
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def _sentence(_: WrappedLogger, __: str, entry: EventDict) -> EventDict:
    """For people, the detail follows the event's name as plain words."""
    subject = ".".join(filter(None, (entry.pop("meter", None), entry.pop("point", None))))
    words = f"{entry['event']} {subject}".strip() + (f": {entry.pop('detail')}" if "detail" in entry else "")
    entry["event"] = "".join(letter if letter.isprintable() else " " for letter in words)
    return entry


def _for_journal(_: WrappedLogger, __: str, entry: EventDict) -> str:
    # The journal stamps each line itself, and takes its priority from the prefix.
    head = f"<{_SYSLOG_PRIORITY[entry.pop('level')]}>{entry.pop('event')}"
    return " ".join([head, *(f"{key}={value!r}" for key, value in entry.items())])


def configure(level: str = "info", form: str = "auto") -> None:
    if form == "auto":
        form = "journal" if _stderr_is_journal() else "text"
    processors: list[Processor] = [structlog.processors.add_log_level, structlog.processors.format_exc_info]
    if form == "journal":
        processors += [_sentence, _for_journal]
    elif form == "json":
        processors += [structlog.processors.TimeStamper(fmt="iso"), structlog.processors.JSONRenderer()]
    else:
        renderer = structlog.dev.ConsoleRenderer(
            colors=sys.stderr.isatty(), exception_formatter=structlog.dev.plain_traceback
        )
        processors += [structlog.processors.TimeStamper(fmt="%Y-%m-%d %H:%M:%S", utc=False), _sentence, renderer]
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
    )
    # Libraries would log what sinks and browsers send, secrets included; their failures reach us anyway.
    for library in ("mqtt", "aiohttp", "asyncpg"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
