"""A real SMTP server, aiosmtpd, with a certificate of its own."""

import email
import email.policy
import ssl
import subprocess

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from support.processes import free_port


class MailServer:
    """`tls` is as in the sink. `mails` has the recipients and message of each, and `logins` every password heard."""

    def __init__(self, folder, tls="starttls", password="s3cret-mail", certified_for="IP:127.0.0.1"):
        self.port, self.password, self.mails, self.logins = free_port(), password, [], []
        self.login_reply, self.data_reply, self.recipient_replies = None, None, {}  # in place of the usual
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem"
        names = ["-subj", "/CN=test", "-addext", f"subjectAltName={certified_for}"]
        subprocess.run(["openssl", *request.split(), *names], cwd=folder, capture_output=True, check=True)
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(folder / "cert.pem", folder / "key.pem")
        self._controller = Controller(
            self,
            hostname="127.0.0.1",
            port=self.port,
            ready_timeout=40,
            server_hostname="test",
            ssl_context=context if tls == "implicit" else None,
            tls_context=context if tls == "starttls" else None,
            authenticator=self._log_in,
            auth_require_tls=tls == "starttls",
        )

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *_):
        self._controller.stop()

    def _log_in(self, _server, _session, _envelope, _mechanism, login):
        self.logins.append(login.password.decode())
        if self.login_reply:
            return AuthResult(success=False, handled=False, message=self.login_reply)
        return AuthResult(success=self.logins[-1] == self.password, handled=False)

    async def handle_RCPT(self, _server, _session, envelope, address, _options):
        if address.startswith("nobody@"):
            return "550 no such user"
        if address in self.recipient_replies:
            return self.recipient_replies[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, _server, _session, envelope):
        if self.data_reply:
            return self.data_reply
        self.mails.append((envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.default)))
        return "250 OK"

    def sink(self, **changes):
        """Its table for a config. Values are TOML, and None leaves a key out."""
        keys = {
            "type": '"email"',
            "host": '"127.0.0.1"',
            "port": self.port,
            "ca_file": '"cert.pem"',
            "username": '"gateway"',
            "password": f'"{self.password}"',
            "from": '"Pumpenhaus Süd <pumps@example.com>"',
            "to": '["a@example.com", "b@example.com"]',
        } | changes
        return "[sink.mail]\n" + "".join(f"{key} = {value}\n" for key, value in keys.items() if value is not None)
