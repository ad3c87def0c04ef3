"""Publishes alarms to a topic of an ntfy server, whose app shows them on a phone."""

import base64
import re

from pydantic import SecretStr, field_validator
from yarl import URL

from meterd.sinks.alarms.message import Missed, Notice, NoticeOptions, NoticeSink, is_plain_header
from meterd.sinks.http import HookOptions, HttpSink


class NtfyOptions(HookOptions, NoticeOptions):
    @field_validator("url")
    @classmethod
    def _names_a_topic(cls, url: SecretStr) -> SecretStr:
        if not re.fullmatch(r"[-\w]{1,64}", URL(url.get_secret_value()).name, re.ASCII):
            raise ValueError(
                'must end in the topic, as "https://ntfy.example.com/my-topic"; a topic is up to 64 letters, '
                "digits, - and _"
            )
        return url


class NtfySink(HttpSink, NoticeSink):
    Options = NtfyOptions
    _bans_wrong_logins = True

    async def notify(self, notice: Notice) -> Missed:
        title = notice.title
        headers = {
            "Title": title if is_plain_header(title) else f"=?UTF-8?B?{base64.b64encode(title.encode()).decode()}?=",
            "Priority": "high" if notice.is_urgent else "default",
            "Tags": "white_check_mark" if notice.is_all_clear else "warning",
            "Content-Type": "text/plain; charset=utf-8",
        }
        if notice.link and notice.link.isascii():
            headers["Click"] = notice.link
        await self._post(self._url, notice.text.encode(), headers)
        return {}
