"""InfluxDB's line protocol, over the v1 and v2 write APIs."""

import gzip
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Self

from pydantic import Field, model_validator

from meterd.inputs.fields import Line
from meterd.model import Reading, Value
from meterd.sinks.base import Refused
from meterd.sinks.http import HttpOptions, HttpSink

_HEADERS = {"Content-Type": "text/plain; charset=utf-8", "Content-Encoding": "gzip"}


class InfluxOptions(HttpOptions):
    database: Line | None = None
    retention_policy: Line | None = None
    org: Line | None = None
    bucket: Line | None = None
    measurement: str = Field("readings", pattern=r"^[^#_\\\n][^\\\n]*$")

    @model_validator(mode="after")
    def _one_api(self) -> Self:
        if bool(self.database) == bool(self.bucket):
            raise ValueError("give `database` (InfluxDB 1, VictoriaMetrics), or else `org`, `bucket` and `token`")
        return self


def _tag(text: str) -> str:
    # The protocol cannot escape a backslash that stands before a separator, so its look-alike stands in.
    return re.sub(r"([, =])", r"\\\1", re.sub(r"\\(?=[, =]|$)", "⧵", text))


@lru_cache(maxsize=8192)
def _series(measurement: str, gateway: str, meter: str, point: str, unit: str) -> str:
    tags = {"gateway": gateway, "meter": meter, "point": point, "unit": unit}
    name = re.sub(r"([, ])", r"\\\1", measurement)
    return name + "".join(f",{key}={_tag(text)}" for key, text in tags.items() if text)


def _fields(value: Value) -> str:
    """A field's type can never change, so numbers are all floats and what a float cannot hold is text."""
    if isinstance(value, str):
        return 'text="{}"'.format(re.sub(r'(["\\])', r"\\\1", value))
    number = float(value)
    return f"value={number!r}" if number == value else f'value={number!r},text="{value}"'


class InfluxSink(HttpSink):
    Options = InfluxOptions
    options: InfluxOptions
    _token_scheme = "Token"

    async def send(self, readings: Sequence[Reading]) -> None:
        options = self.options
        if options.bucket:
            path, query = "api/v2/write", {"org": options.org, "bucket": options.bucket}
        else:
            path, query = "write", {"db": options.database, "rp": options.retention_policy}
        url = (self._url / path).with_query({key: text for key, text in query.items() if text} | {"precision": "ms"})
        lines = "".join(
            f"{_series(options.measurement, r.gateway, r.meter, r.point, r.unit)} {_fields(r.value)} {r.ts_ms}\n"
            for r in readings
        )
        try:
            await self._post(url, gzip.compress(lines.encode(), 1), _HEADERS)
        except Refused as refusal:
            # Rows too old for the receiver can be millions, and halving would cost two requests for each.
            refusal.rest_was_stored = bool(re.search("partial write.*retention policy", str(refusal)))
            raise

    def _blames_the_setup(self, status: int, text: str) -> bool:
        if status != 413 and re.search("would exceed|limit exceeded|limit reached", text):
            return True
        about_rows = re.search("partial write|unable to parse|pars(e|ing)", text)
        about_setup = re.search(r"(?i)\b(org(id|anization)?|bucket|database|precision|unsupported path)\b", text)
        return super()._blames_the_setup(status, text) or bool(status == 400 and about_setup and not about_rows)
