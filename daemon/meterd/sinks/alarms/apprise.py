"""Sends alarms to chat, SMS and push services through Apprise.

Apprise takes more memory than the rest of the daemon can spare, so each message has a process of its own,
`apprise_process`. The addresses are secrets, and reach it through a pipe.
"""

import importlib.util
import json
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import unquote

from pydantic import BeforeValidator, Field, SecretStr

from meterd.sinks.alarms.message import Missed, Notice, NoticeOptions, NoticeSink
from meterd.sinks.base import RetryLater, slow_retry

if importlib.util.find_spec("apprise") is None:
    raise ImportError("the apprise extra is not installed")

_PROGRAM = Path(__file__).with_name("apprise_process.py")
_PATIENCE = 55.0
_FIRST_WAIT = 15.0
_SHORTEST_SECRET = 4


def _addresses(given: object) -> list[str]:
    """A file of secrets may hold several, one to a line."""
    texts = given if isinstance(given, list) else [given]
    addresses = [line.strip() for text in texts for line in str(text).splitlines() if line.strip()]
    if not addresses or not all(re.match(r"[A-Za-z][\w+.-]*://\S", address) for address in addresses):
        raise ValueError('must be an Apprise address such as "tgram://TOKEN/CHAT", or a list of them')
    return addresses


class AppriseOptions(NoticeOptions):
    url: Annotated[tuple[SecretStr, ...], BeforeValidator(_addresses)] = Field(
        description='give an Apprise address such as "tgram://TOKEN/CHAT", or a list of them'
    )

    @property
    def addresses(self) -> dict[str, str]:
        """By a name that can be shown."""
        plain = [url.get_secret_value() for url in self.url]
        return {f"address {place} ({url.partition(':')[0]})": url for place, url in enumerate(plain, 1)}

    @property
    def recipients(self) -> list[str]:
        return list(self.addresses)

    @property
    def secret_parts(self) -> list[str]:
        """Services keep their keys in every part of an address, the host included."""
        parts = [part for url in self.addresses.values() for part in re.split(r"[/:@?&=]", url.partition("://")[2])]
        words = [word for part in parts for word in (part, unquote(part)) if len(word) >= _SHORTEST_SECRET]
        return [*self.addresses.values(), *words]


class AppriseSink(NoticeSink):
    Options = AppriseOptions
    options: AppriseOptions

    async def notify(self, notice: Notice) -> Missed:
        kind = "failure" if notice.is_urgent else "success" if notice.is_all_clear else "info"
        failures = self._run(notice.recipients, {"title": notice.title, "body": notice.text, "notify_type": kind})
        if len(failures) == len(self.options.recipients):
            raise slow_retry(". ".join(failures.values()), _FIRST_WAIT)
        return {name: slow_retry(failure, _FIRST_WAIT) for name, failure in failures.items()}

    async def check_receiver(self) -> str:
        if failures := self._run(self.options.recipients, None):
            raise slow_retry(". ".join(failures.values()), _FIRST_WAIT)
        return "Apprise understands each address; nothing was sent, so try `meterd test-alarm`"

    def _run(self, names: Sequence[str], message: dict[str, str] | None) -> dict[str, str]:
        """Why each address failed, if it did. Without a message, they are only checked. It blocks."""
        request = json.dumps({"addresses": {name: self.options.addresses[name] for name in names}, "message": message})
        try:
            done = subprocess.run(
                [sys.executable, "-P", _PROGRAM], input=request, capture_output=True, text=True, timeout=_PATIENCE,
                check=False,
            )  # fmt: skip
        except subprocess.TimeoutExpired:
            raise slow_retry("Apprise did not finish in time; check the network", _FIRST_WAIT) from None
        if done.returncode:
            last_words = "".join(done.stderr.strip().splitlines()[-1:])
            raise RetryLater(f"Apprise ended with status {done.returncode} ({last_words}); install its extra again", 30)
        failures: dict[str, Any] = json.loads(done.stdout.splitlines()[-1])
        return {name: f"{name}: {failure}" for name, failure in failures.items()}
