"""The real program as a child process, and simulated lines for it."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

from meterd.config.load import load_site
from meterd.sim.faults import Faults, parse_fault
from meterd.sim.line import SimLine
from meterd.sim.pty import PtyServer
from support import wall_clock
from support.sites import bus, write_config

METERD = [sys.executable, "-P", wall_clock.__file__]
QUICK_COMMITS = '[history]\ncommit_interval = "100ms"\n'


def meterd(*arguments, expect=0, **options):
    done = subprocess.run([*METERD, *map(str, arguments)], capture_output=True, text=True, check=False, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert expect in (None, done.returncode), done.stdout + done.stderr
    return done


def wait_for(condition, seconds=40):
    """Generous, as the machine may stall; it returns as soon as the condition holds."""
    give_up = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.05)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def sql(path, statement, *parameters):
    with contextlib.closing(sqlite3.connect(f"{Path(path).as_uri()}?mode=ro", uri=True)) as db:
        return db.execute(statement, parameters).fetchall()


def with_sitecustomize(folder, code):
    """The environment in which a child runs `code` first."""
    (folder / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": str(folder)}


def deliver(sink, *batches):
    async def run():
        await sink.open()
        try:
            for batch in batches:
                await sink.send(batch)
        finally:
            await sink.close()

    asyncio.run(run())


class Daemon:
    def __init__(self, config, *arguments, env=None, prefix=()):
        self.config, self.db = config, config.parent / "readings.db"
        self._log = config.parent / f"log-{time.monotonic_ns()}"
        with self._log.open("w") as log:
            command = [*prefix, *METERD, "run", "--config", str(config), *arguments]
            self.process = subprocess.Popen(command, stderr=log, env=os.environ | (env or {}))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        print(self.log, file=sys.stderr)  # shown when a test fails

    @property
    def log(self):
        return self._log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(40) == 0
        assert "Traceback" not in self.log

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def rows(self, statement, *parameters):
        has_been_made = self.db.exists() and sql(self.db, "SELECT 1 FROM sqlite_schema WHERE name = 'readings'")
        return sql(self.db, statement, *parameters) if has_been_made else []

    def count(self, where="1"):
        return (self.rows(f"SELECT count(*) FROM readings WHERE {where}") or [(0,)])[0][0]

    def wait_for_more(self, count=1, where="1"):
        goal = self.count(where) + count
        wait_for(lambda: self.count(where) >= goal)

    def wait_for_event(self, kind):
        return wait_for(lambda: self.rows("SELECT detail FROM events WHERE kind = ?", kind))[-1][0]

    def wait_for_log(self, text):
        wait_for(lambda: text in self.log)

    def status(self):
        return json.loads(meterd("status", "--config", self.config, "--json", expect=None).stdout)


class Bench:
    """A config in a folder of its own, with its meters simulated on a pty."""

    def __init__(self, stack, folder, meters, *faults, values=None, head=None):
        self.stack, self.folder = stack, folder
        self.head = head or QUICK_COMMITS + bus(baud=38400, timeout="2s")
        self.config = write_config(folder, self.head + meters)
        site = load_site(self.config)
        self.sim = SimLine(site.buses["rs485"], Faults(map(parse_fault, faults), 1), values, 0.001)
        self.server = stack.enter_context(PtyServer(self.sim, folder / "line"))

    def start(self, *arguments, **options):
        return self.stack.enter_context(Daemon(self.config, *arguments, **options))

    def started(self, *arguments, **options):
        daemon = self.start(*arguments, **options)
        daemon.wait_for_log("history")
        daemon.wait_for_more()
        return daemon

    def run(self, command, *arguments, **options):
        return meterd(command, "--config", self.config, *arguments, **options)

    def set_faults(self, *faults):
        self.sim.faults.rules = [parse_fault(fault) for fault in faults]


class Counting:
    """Each poll gets the next whole number, so a lost or doubled reading shows."""

    def __init__(self):
        self.served = 0

    def __call__(self, meter, point):
        self.served += 1
        return self.served
