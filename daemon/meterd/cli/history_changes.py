"""How `amend` and `rename` reach the history's one writer."""

import getpass
import os
from dataclasses import replace
from typing import Any

from meterd.cli.common import run_async
from meterd.cli.history_options import Place
from meterd.config.site import HistorySettings
from meterd.history.file import files
from meterd.history.write.clock import Clock
from meterd.service import control
from meterd.service.amending import Amendments
from meterd.service.recorder import Recorder


def signed(reason: str) -> str:
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        user = f"user {os.getuid()}"
    text = " ".join(f"{reason} ({user})".split())
    return text.encode(errors="replace").decode()


def change_history(place: Place, name: str, **request: Any) -> str:
    """Through the daemon if it runs, as the file has only one writer."""

    async def change() -> str:
        socket = files.beside(place.path, control.SOCKET_SUFFIX)
        if await control.is_listening(socket):
            return str(await control.call(socket, name, **request))
        site = place.site
        settings = (
            replace(site.history, max_age=None, terms=None) if site else HistorySettings(place.path, timezone=None)
        )
        recorder = Recorder(settings, Clock())
        async with recorder.alone():
            amendments = Amendments(recorder, lambda: site.stored_points if site else [])
            return await (amendments.amend(**request) if name == "amend" else amendments.rename(**request))

    return run_async(change())
