"""Sends alarms by SMTP. smtplib blocks, which a sink may do, and each message has a connection of its own."""

import base64
import contextlib
import re
import smtplib
import ssl
from collections.abc import Iterator, Mapping
from email.header import Header
from email.mime.text import MIMEText
from email.utils import formataddr, formatdate, make_msgid
from typing import Annotated, NamedTuple

from pydantic import Field, PlainValidator, SecretStr, ValidationInfo, create_model, field_validator

from meterd.inputs.fields import Line, OneOrMore, keyword, whole
from meterd.sinks.alarms.message import Notice, NoticeOptions, NoticeSink, is_plain_header
from meterd.sinks.base import Refused, RetryLater
from meterd.sinks.tls import client_context

_TIMEOUT = 20.0
_PORTS = {"starttls": 587, "implicit": 465, "none": 25}
_TLS_ALIASES = {"true": "auto", "false": "none", "ssl": "implicit"}
_ADDRESS = r"[A-Za-z0-9.!#$%&'*+/=?^_`{|}~-]+@[A-Za-z0-9.-]+"
_LOGGED_IN = 235


class Mailbox(NamedTuple):
    name: str
    address: str


def _mailbox(given: object) -> Mailbox:
    text = str(given).strip()
    if re.fullmatch(_ADDRESS, text):
        return Mailbox("", text)
    if text.isprintable() and (found := re.fullmatch(f"([^<>@]*)<({_ADDRESS})>", text)):
        return Mailbox(found[1].strip(' "'), found[2])
    raise ValueError('must be an address such as "pumps@example.com"; for several recipients, write a list in [ ]')


_MailboxKey = Annotated[Mailbox, PlainValidator(_mailbox)]


class _EmailKeys(NoticeOptions):
    host: Line = Field(description='name the mail server, as "smtp.example.com"')
    port: Annotated[int, whole(1, 65535)] | None = None
    tls: Annotated[str, keyword(["auto", *_PORTS], _TLS_ALIASES)] = "auto"
    ca_file: Line | None = None
    username: Line | None = None
    password: SecretStr | None = Field(default=None, validate_default=True)
    to: Annotated[tuple[_MailboxKey, ...], OneOrMore] = Field(description="give an address, or a list of them")

    @field_validator("host")
    @classmethod
    def _is_a_bare_host(cls, host: str) -> str:
        if not host or re.search(r"[/@ ]", host) or host.count(":") == 1:
            raise ValueError('must be only the server\'s name, as "smtp.example.com"; the port has a key of its own')
        return host

    @field_validator("password")
    @classmethod
    def _can_log_in_safely(cls, password: SecretStr | None, info: ValidationInfo) -> SecretStr | None:
        if password and info.data.get("tls") == "none":
            raise ValueError('would be sent in the clear with tls = "none"; remove one of the two')
        if bool(password) != bool(info.data.get("username")):
            raise ValueError("and username go together; give both, or neither")
        return password

    @field_validator("to")
    @classmethod
    def _names_someone(cls, to: tuple[Mailbox, ...]) -> tuple[Mailbox, ...]:
        if not to:
            raise ValueError("is empty; give at least one address")
        return to

    @property
    def sender(self) -> Mailbox:
        sender: Mailbox = getattr(self, "from")
        return sender

    @property
    def security(self) -> str:
        if self.tls != "auto":
            return self.tls
        return "implicit" if self.port == _PORTS["implicit"] else "starttls"


# `from` is a word of Python's, so a class body cannot declare it.
_FROM = {"from": (_MailboxKey, Field(description='give the sender\'s address, as "pumps@example.com"'))}
EmailOptions = create_model("EmailOptions", __base__=_EmailKeys, **_FROM)  # type: ignore[call-overload]


class EmailSink(NoticeSink):
    Options = EmailOptions
    options: _EmailKeys

    async def notify(self, notice: Notice) -> None:
        sender, recipients = self.options.sender, self.options.to
        message = MIMEText(notice.text)
        message["Subject"] = notice.title if is_plain_header(notice.title) else Header(notice.title, "utf-8").encode()
        message["From"] = formataddr(sender)
        message["To"] = ", ".join(map(formataddr, recipients))
        message["Date"] = formatdate(localtime=True)
        message["Message-ID"] = make_msgid(domain=sender.address.partition("@")[2])
        message["Auto-Submitted"] = "auto-generated"  # so that nobody's out-of-office reply answers it
        with self._connection() as smtp:
            refused = smtp.send_message(message, sender.address, [mailbox.address for mailbox in recipients])
        if refused:
            refusal = Refused(f"{_refusals(refused)}; the other recipients were sent it")
            refusal.rest_was_stored = True
            raise refusal

    async def check_receiver(self) -> str:
        with self._connection():
            secured = "without TLS" if self.options.security == "none" else "with a good certificate"
            login = ", and accepts the password" if self.options.password else ""
            return f"{self.options.host} answers {secured}{login}; no mail was sent"

    @contextlib.contextmanager
    def _connection(self) -> Iterator[smtplib.SMTP]:
        """Secured and logged in. Every failure, also in the caller's block, is given its cure."""
        options, security = self.options, self.options.security
        host, port = options.host, options.port or _PORTS[security]
        try:
            trust = client_context(self.context.folder, options.ca_file)
        except OSError as error:
            raise RetryLater(f"ca_file cannot be used: {error}; name a file of PEM certificates") from None
        try:
            if security == "implicit":
                smtp: smtplib.SMTP = smtplib.SMTP_SSL(host, port, timeout=_TIMEOUT, context=trust)
            else:
                smtp = smtplib.SMTP(host, port, timeout=_TIMEOUT)
            with contextlib.closing(smtp):
                if security == "starttls":
                    smtp.starttls(context=trust)  # raises if the server does not offer it
                smtp.ehlo_or_helo_if_needed()
                if options.username and options.password:
                    _log_in(smtp, options.username, options.password.get_secret_value())
                yield smtp
                with contextlib.suppress(OSError):  # the mail has been taken, and must not be sent again
                    smtp.quit()
        except OSError as error:  # smtplib's errors are among these
            raise RetryLater(f"{host}:{port}: {_explain(error)}") from None


def _log_in(smtp: smtplib.SMTP, username: str, password: str) -> None:
    if (username + password).isascii():
        smtp.login(username, password)
        return
    # smtplib encodes only ASCII, though the PLAIN mechanism takes UTF-8.
    code, answer = smtp.docmd("AUTH", "PLAIN " + base64.b64encode(f"\0{username}\0{password}".encode()).decode())
    if code != _LOGGED_IN:
        raise smtplib.SMTPAuthenticationError(code, answer)


def _reply(code: int, text: bytes | str) -> str:
    words = text.decode(errors="replace") if isinstance(text, bytes) else text
    return " ".join([str(code), *words.split()])


def _refusals(refused: Mapping[str, tuple[int, bytes]]) -> str:
    return ", ".join(f"{address} was refused ({_reply(*reply)})" for address, reply in refused.items())


def _explain(error: OSError) -> str:
    match error:
        case ssl.SSLCertVerificationError():
            return f"its certificate is not trusted ({error.verify_message}); check host and the clock, or set ca_file"
        case smtplib.SMTPAuthenticationError():  # without the server's words, which may quote what was sent
            return f"the login was refused with code {error.smtp_code}; check username and password"
        case smtplib.SMTPRecipientsRefused():
            return f"{_refusals(error.recipients)}; check `to`, and whether the server needs a login"
        case smtplib.SMTPResponseException():
            return f"it answered {_reply(error.smtp_code, error.smtp_error)}; check `from`, and the login"
        case _:
            return f"{str(error).rstrip('.') or 'no answer in time'}; check host, port and tls"
