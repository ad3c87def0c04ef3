"""Keeps libraries from loading what meterd never uses, which would take up to 9 MiB."""

import contextlib
import importlib
import os
import sys
from types import SimpleNamespace


def _import_without(module: str, unwanted: str, stand_in: object) -> None:
    """Afterwards `unwanted` can be imported as usual, for instance by a user's sink."""
    if unwanted not in sys.modules:
        sys.modules[unwanted] = stand_in  # type: ignore[assignment]
        try:
            with contextlib.suppress(ImportError):  # a later version may differ; then it only costs memory
                importlib.import_module(module)
        finally:
            del sys.modules[unwanted]


def import_libraries() -> None:
    # structlog takes rich wherever it is installed.
    _import_without("structlog", "rich", None)
    # pydantic loads the packaging machinery to look for plugins, even when they are turned off.
    os.environ["PYDANTIC_DISABLE_PLUGINS"] = "__all__"
    _import_without("pydantic.plugin._loader", "importlib.metadata", SimpleNamespace(entry_points=None))


def import_web_server() -> None:
    # aiohttp reads every trusted certificate as it is imported, for clients. Our clients load their own.
    before = os.environ.get("SSL_CERT_FILE")
    os.environ["SSL_CERT_FILE"] = os.devnull
    try:
        importlib.import_module("aiohttp.web")
    finally:
        del os.environ["SSL_CERT_FILE"]
        os.environ.update({} if before is None else {"SSL_CERT_FILE": before})
