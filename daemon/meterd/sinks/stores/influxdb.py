"""InfluxDB's line protocol, over the v1 and v2 write APIs."""

import gzip
import re
from collections.abc import Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Self

from pydantic import Field, model_validator

from meterd.inputs.fields import Line
from meterd.model import Reading, Value
from meterd.sinks.base import Refused, RetryLater
from meterd.sinks.http import HttpOptions, HttpSink

_TOO_OLD = re.compile(r"(?i)(beyond|outside( of)?)( the)? retention")
_ABOUT_A_LINE = re.compile("unable to parse|field type conflict|invalid column type")
# These refuse some rows and take others, but only until the server's owner has raised a limit.
_LIMIT_REACHED = re.compile("would exceed|limit exceeded|limit reached")
_GATEWAY_ERRORS = (502, 503, 504)
_HEADERS = {"Content-Type": "text/plain; charset=utf-8", "Content-Encoding": "gzip"}


class InfluxOptions(HttpOptions):
    database: Line | None = None
    retention_policy: Line | None = None
    org: Line | None = None
    bucket: Line | None = None
    text: bool | None = None  # by default, sent to all but VictoriaMetrics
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


def _fields(value: Value, with_text: bool) -> str:
    """A field's type can never change, so numbers are all floats and what a float cannot hold is text."""
    if isinstance(value, str):
        return 'text="{}"'.format(re.sub(r'(["\\])', r"\\\1", value))
    number = float(value)
    return f"value={number!r}" if number == value or not with_text else f'value={number!r},text="{value}"'


class InfluxSink(HttpSink):
    Options = InfluxOptions
    options: InfluxOptions
    _token_scheme = "Token"

    async def open(self) -> None:
        await super().open()
        self._takes_text = not await self._is_victoria_metrics() if self.options.text is None else self.options.text

    async def _is_victoria_metrics(self) -> bool:
        """It would store text as zeros. It alone puts this header on its answers."""
        assert self._session
        async with self._session.get(self._url / "ping", allow_redirects=False) as response:
            if response.status in _GATEWAY_ERRORS:
                raise RetryLater(f"HTTP {response.status} from {self._url.host}: {response.reason}")
            return "X-Server-Hostname" in response.headers

    async def send(self, readings: Sequence[Reading]) -> None:
        try:
            await self._write(readings)
        except Refused as refusal:
            is_too_old = bool(_TOO_OLD.search(str(refusal)))
            refusal.names_the_row = is_too_old or bool(_ABOUT_A_LINE.search(str(refusal)))
            # Rows too old for the receiver can be millions, and halving would cost two requests for each.
            if is_too_old and len(readings) > 1:
                kept_the_rest = bool(re.search("partial write.*retention policy", str(refusal)))
                refusal.rest_was_stored = kept_the_rest or await self._is_too_old(max(readings, key=itemgetter(0)))
            raise

    async def _is_too_old(self, reading: Reading) -> bool:
        try:
            await self._write([reading])
        except Refused as refusal:
            return bool(_TOO_OLD.search(str(refusal)))
        return False

    async def _write(self, readings: Sequence[Reading]) -> None:
        options = self.options
        if options.bucket:
            path, query = "api/v2/write", {"org": options.org, "bucket": options.bucket}
        else:
            path, query = "write", {"db": options.database, "rp": options.retention_policy}
        url = (self._url / path).with_query({key: text for key, text in query.items() if text} | {"precision": "ms"})
        lines = "".join(
            f"{_series(options.measurement, r.gateway, r.meter, r.point, r.unit)} "
            f"{_fields(r.value, self._takes_text)} {r.ts_ms}\n"
            for r in readings
            if self._takes_text or not isinstance(r.value, str)
        )
        # Even with no lines it is sent: a row that was left out must not pass for proof that the receiver works.
        await self._post(url, gzip.compress(lines.encode(), 1), _HEADERS)

    def _may_be_about_the_rows(self, status: int, text: str) -> bool:
        if status != 413 and _LIMIT_REACHED.search(text):
            return False
        return super()._may_be_about_the_rows(status, text) or (status == 403 and bool(_TOO_OLD.search(text)))
