"""Checks that each sink's receiver can be reached."""

import asyncio

from meterd.doctor.account import Account
from meterd.doctor.findings import Finding, Verdict
from meterd.sinks.base import Sink
from meterd.sinks.registry import SinkSetup
from meterd.sinks.stores.folder import Folder

_PATIENCE = 20.0


async def check_sink(setup: SinkSetup, account: Account) -> Finding:
    subject, sink = f"sink {setup.context.name}", setup.sink_class(setup.options, setup.context)
    if setup.sink_class.check_receiver is Sink.check_receiver:
        return Finding(Verdict.OK, subject, "its options are valid; it has no way to try its receiver without sending")
    try:
        found = await asyncio.wait_for(sink.check_receiver(), _PATIENCE)
    except Exception as error:  # a sink can fail in any way
        reason = setup.explain(error)
        cure = (
            ""
            if ";" in reason or isinstance(getattr(sink, "folder", None), Folder)
            else "; check its address and the network"
        )
        return Finding(Verdict.PROBLEM, subject, reason + cure)
    folder = getattr(sink, "folder", None)
    if isinstance(folder, Folder) and (obstacle := account.cannot_write(folder.path)):
        return Finding(Verdict.PROBLEM, subject, obstacle)
    return Finding(Verdict.OK, subject, setup.scrub(found))
