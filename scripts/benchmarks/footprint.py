"""Memory and CPU of the daemon, beside a Python that has only imported the five core packages."""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import cpu_seconds, memory_mib, table
from meterd.config.load import load_site
from meterd.sim.line import SimLine
from meterd.sim.pty import PtyServer
from support.histories import HOUR, Ledger
from support.processes import Daemon
from support.sites import meter, write_config

IMPORTS = """
import sys; sys.modules["rich"] = None
import serial_asyncio, aiosqlite, structlog, uvloop, pydantic
class Model(pydantic.BaseModel):
    field: int
print(flush=True); input()
"""


def leave_a_merge_due(site):
    """So that the peak includes one."""
    start = (round(time.time() * 1000) // HOUR - 1) * HOUR
    with Ledger(site.history.path) as ledger:
        for step in range(150):
            for name, target in site.meters.items():
                for point in target.points:
                    ledger.add(start + 10_000 * step, step / 7, point, "", meter=name)
            ledger.commit()


def measure(name, buses, baud, interval, seconds, warm_up, *, merge_due=True):
    text = "".join(
        f'[bus.b{b}]\nport = "line{b}"\nbaud = {baud}\n'
        + "".join(meter(f"m{b}_{n}", n, range(0, 40, 2), interval, f'bus = "b{b}"') for n in range(1, 33))
        for b in range(buses)
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        site = load_site(write_config(folder, text))
        if merge_due:
            leave_a_merge_due(site)
        for line in site.buses.values():
            stack.enter_context(PtyServer(SimLine(line, clock=time.time), Path(line.port.name)))
        started_ms = 1000 * time.time()
        daemon = Daemon(site.path, env={"MALLOC_ARENA_MAX": "2"})  # as in the unit
        stack.callback(daemon.kill)
        pid = daemon.process.pid
        time.sleep(warm_up)
        cpu, memory = cpu_seconds(pid), []
        for _ in range(5):
            time.sleep(seconds / 5)
            memory.append(f"{memory_mib(pid):.1f}")
        load, peak = (cpu_seconds(pid) - cpu) / seconds, memory_mib(pid, "VmHWM")
        daemon.stop()
        table(
            (
                name,
                f"{load:.2%} of a core",
                f"MiB: {', '.join(memory)}; peak {peak:.1f}",
                f"{daemon.count(f'ts_ms > {started_ms}')} readings",
            )
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--soak", type=float, default=600, help="seconds of polling back to back")
    options = parser.parse_args()
    with subprocess.Popen([sys.executable, "-c", IMPORTS], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peer:
        peer.stdout.readline()
        table(("the five packages, imported", f"{memory_mib(peer.pid):.1f} MiB"))
        peer.communicate(b"\n")
    measure("32 meters x 20 points every 10 s", 1, 9600, "10s", options.seconds, 12)
    measure("ten such buses", 10, 9600, "10s", options.seconds, 15)
    if options.soak:
        measure("soak, back to back at 115200 baud", 1, 115200, "0s", options.soak, 12, merge_due=False)
