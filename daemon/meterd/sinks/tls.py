"""Whom a sink trusts."""

import ssl
from pathlib import Path


def client_context(folder: Path, ca_file: str | None) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=folder / ca_file if ca_file else None)
    if ca_file:
        # Python 3.13 would refuse a home-made CA that lacks extensions, like the one in mosquitto's manual.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
