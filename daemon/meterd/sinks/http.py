"""What sinks that speak HTTP have in common."""

import asyncio
import base64
import time
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from typing import Annotated

import aiohttp
from pydantic import AfterValidator, Field, SecretStr
from yarl import URL

from meterd.inputs.fields import Line
from meterd.sinks.base import Refused, RetryLater, Sink, SinkOptions, slow_retry
from meterd.sinks.tls import client_context

_TIMEOUT = aiohttp.ClientTimeout(total=45, sock_connect=10)
_ABOUT_THE_ROWS = (400, 413, 422)
_SHORTEST_SECRET = 6
_WAIT_AFTER_A_WRONG_LOGIN = 15.0
_CURES = {401: "check the credentials", 403: "check the permissions", 404: "check the url and what it names"}


def _seconds_asked(retry_after: str) -> float:
    """The header holds either seconds or a date."""
    try:
        if retry_after.isdecimal():
            return float(retry_after)
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    except (ValueError, OverflowError):
        return 0.0


def web_address(url: SecretStr) -> SecretStr:
    try:
        parsed = URL(url.get_secret_value())
    except ValueError:
        parsed = URL()
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise ValueError('must be a web address, such as "http://127.0.0.1:8086"')
    return url


def _one_line(secret: SecretStr) -> SecretStr:
    if not secret.get_secret_value().isprintable():
        raise ValueError("must be one line")
    return secret


class HttpOptions(SinkOptions):
    url: Annotated[SecretStr, AfterValidator(web_address)] = Field(description="give the http or https address")
    token: Annotated[SecretStr, AfterValidator(_one_line)] | None = None
    username: Line | None = None
    password: SecretStr | None = None
    ca_file: Line | None = None


class HookOptions(HttpOptions):
    """For a receiver whose address is itself the key to it."""

    @property
    def secret_parts(self) -> list[str]:
        return secret_parts_of(self.url)


def secret_parts_of(address: SecretStr) -> list[str]:
    """What an error page may quote. Short words are left out, as hiding them would garble every message."""
    url = URL(address.get_secret_value())
    words = [*url.parts, *url.raw_parts, *url.query.values(), url.raw_query_string]
    paths = [] if url.path == "/" else [url.path, url.raw_path]
    return [*paths, *(word for word in words if len(word) >= _SHORTEST_SECRET)]


class HttpSink(Sink):
    options: HttpOptions
    _token_scheme = "Bearer"
    _bans_wrong_logins = False
    _session: aiohttp.ClientSession | None = None

    async def open(self) -> None:
        options, headers = self.options, {}
        url = URL(options.url.get_secret_value())
        self._url = url.with_user(None)
        if options.token:
            headers["Authorization"] = f"{self._token_scheme} {options.token.get_secret_value()}"
        elif user := options.username or url.user:
            password = options.password.get_secret_value() if options.password else url.password or ""
            headers["Authorization"] = "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()
        connector = aiohttp.TCPConnector(
            ssl=url.scheme != "https" or client_context(self.context.folder, options.ca_file)
        )
        self._session = aiohttp.ClientSession(connector=connector, headers=headers, timeout=_TIMEOUT)

    async def _post(self, url: URL, body: bytes, headers: Mapping[str, str]) -> None:
        await self._request("POST", url, body, headers)

    async def _request(
        self, method: str, url: URL, body: bytes | None = None, headers: Mapping[str, str] | None = None
    ) -> None:
        assert self._session
        # A redirected POST becomes a GET, whose success would acknowledge rows that nobody stored.
        async with self._session.request(method, url, data=body, headers=headers, allow_redirects=False) as response:
            text = " ".join((await response.content.read(2000)).decode(errors="replace").split())
        if 200 <= response.status < 300:
            return
        message = f"HTTP {response.status} from {url.host}: {text or response.reason}"
        if self._may_be_about_the_rows(response.status, text):
            raise Refused(message)
        cure = f"; {_CURES[response.status]}" if response.status in _CURES else ""
        wait = _seconds_asked(response.headers.get("Retry-After", ""))
        if self._bans_wrong_logins and response.status in (401, 403):
            raise slow_retry(message + cure, max(wait, _WAIT_AFTER_A_WRONG_LOGIN))
        raise RetryLater(message + cure, wait)

    def _may_be_about_the_rows(self, status: int, text: str) -> bool:
        return status in _ABOUT_THE_ROWS

    async def check_receiver(self) -> str:
        """Only connects: a hook may act on any request at all."""
        url = URL(self.options.url.get_secret_value())
        tls = client_context(self.context.folder, self.options.ca_file) if url.scheme == "https" else None
        _, writer = await asyncio.open_connection(url.raw_host, url.port, ssl=tls)
        writer.close()
        return (
            f"{url.host} takes connections{', and its certificate is good' if tls else ''}; no credentials were tried"
        )

    async def close(self) -> None:
        if self._session:
            await self._session.close()
