"""Points in time as people type them."""

import contextlib
import time
from datetime import UTC, datetime

from meterd.history.queries import END_OF_TIME_MS
from meterd.inputs.fields import parse_duration


def parse_time(text: str, *, local: bool = False) -> int:
    """Milliseconds since 1970, from a time ago, an ISO 8601 date or time, or a `ts_ms`."""
    text = text.strip()
    if text.isdecimal() and len(text) >= 12 and int(text) < END_OF_TIME_MS:
        return int(text)
    with contextlib.suppress(ValueError):
        return max(0, round(1000 * (time.time() - parse_duration(text, bare_seconds=False))))
    with contextlib.suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text.upper())
        moment = moment if moment.tzinfo or local else moment.replace(tzinfo=UTC)
        return min(max(0, round(1000 * moment.timestamp())), END_OF_TIME_MS)
    raise ValueError(f'"{text}" is not a time; write it like 24h, 7d, 2026-01-31 or 2026-01-31T08:00')
