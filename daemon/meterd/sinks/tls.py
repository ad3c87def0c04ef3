"""Whom a sink trusts, and how it proves who it is."""

import ssl
from pathlib import Path


def client_context(folder: Path, ca_file: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=folder / ca_file if ca_file else None)
    if ca_file:
        # Python 3.13 would refuse a home-made CA that lacks extensions, like the one in mosquitto's manual.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def add_certificate(context: ssl.SSLContext, cert_file: Path, key_file: Path) -> None:
    def refuse_to_ask() -> str:
        raise OSError(
            f"{key_file} is encrypted, and a service cannot ask for its passphrase; "
            f"make a plain copy with `openssl pkey -in {key_file} -out NEW`, and name that as key_file"
        )

    try:
        context.load_cert_chain(cert_file, key_file, refuse_to_ask)
    except (ssl.SSLError, FileNotFoundError, PermissionError) as error:
        raise OSError(f"{cert_file} and {key_file} cannot be used ({error}); check cert_file and key_file") from None
