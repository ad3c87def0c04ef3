"""The whole daemon on simulated time: its lines, its SQLite file, its sinks and its checks of health.

The loop jumps to its next timer instead of waiting. What the daemon does in threads is done in line instead.
"""

import asyncio
import collections
import contextlib
import selectors
import sqlite3
import time
from types import SimpleNamespace
from unittest import mock

from meterd import Sink
from meterd.health import gateway
from meterd.history.file import database
from meterd.history.write import writer
from meterd.history.write.clock import ClockState
from meterd.service import daemon
from meterd.service.setup import load_setup
from meterd.sinks import worker
from meterd.sinks.alarms.message import NoticeOptions, NoticeSink
from support.fake_line import START, FakeLink, FakeWire
from support.histories import MIDNIGHT
from support.processes import sql
from support.sites import signature, write_config

MINUTE, HOUR, DAY = 60, 3600, 86400
PHONE = '[sink.phone]\ntype = "support.virtual:Phone"\n'
COPY = '[sink.copy]\ntype = "support.virtual:Copy"\n'


def now():
    """Seconds since the first start, while a site runs."""
    return time.monotonic() - START


class _Selector(selectors.DefaultSelector):
    now = START

    def select(self, timeout=None):
        assert timeout is not None, "nothing is left that could wake the loop"
        self.now += timeout or 1e-6
        return []


class _Loop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.selector = _Selector()
        super().__init__(self.selector)

    def time(self):
        return self.selector.now

    def run_in_executor(self, executor, function, *arguments):
        async def call():
            return function(*arguments)

        return self.create_task(call())

    def add_signal_handler(self, *_):
        pass

    def _write_to_self(self):
        pass


class _Link(FakeLink):
    time = property(lambda _: time.monotonic(), lambda *_: None)
    _waiter = None

    async def sleep_until(self, until):
        loop = asyncio.get_running_loop()
        self._waiter = loop.create_future()
        timer = loop.call_at(until, self.interrupt)
        await self._waiter
        timer.cancel()

    def interrupt(self):
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


class _Wire(FakeWire):
    link_class = _Link


class _Connection:
    """As much of aiosqlite as the history uses. `disk` can fail or hang each statement."""

    def __init__(self, path, disk):
        self._db, self._disk = sqlite3.connect(path, isolation_level=None, timeout=0), disk

    async def _do(self, method, *arguments):
        while self._disk.hangs:
            await asyncio.sleep(1)
        if self._disk.error and method != "rollback":
            raise self._disk.error
        return getattr(self._db, method)(*arguments)

    async def execute_fetchall(self, statement, parameters):
        return (await self._do("execute", statement, parameters)).fetchall()

    async def executemany(self, statement, rows):
        await self._do("executemany", statement, rows)
        return SimpleNamespace(close=lambda: asyncio.sleep(0))

    async def executescript(self, script):
        await self._do("executescript", script.replace("synchronous = FULL", "synchronous = OFF"))

    async def create_function(self, *arguments, **options):
        self._db.create_function(*arguments, **options)

    async def commit(self):
        await self._do("commit")

    async def rollback(self):
        await self._do("rollback")

    async def close(self):
        self._db.close()


class _Worker(worker.SinkWorker):
    is_alive = property(lambda self: not self._task.done())

    def __init__(self, *arguments):
        with mock.patch("asyncio.new_event_loop", asyncio.get_running_loop):
            super().__init__(*arguments)
        self._thread = SimpleNamespace(start=lambda: None)

    async def stop(self, patience):
        self._sender.stop()
        await asyncio.wait([self._task], timeout=patience)
        self._task.cancel()


class Receiver:
    """The far end of a sink. `fault` is an exception to raise, or a coroutine function to await first."""

    def __init__(self):
        self.fault, self.tried_at, self.taken = None, [], []

    async def take(self, things):
        self.tried_at.append(now())
        if isinstance(self.fault, Exception):
            raise self.fault.with_traceback(None)
        if self.fault:
            await self.fault()
        self.taken += things


class Phone(NoticeSink):
    Options = NoticeOptions

    async def notify(self, notice):
        await VirtualSite.running.receivers[self.context.name].take([(now(), notice)])
        return {}

    async def check_receiver(self):
        await VirtualSite.running.receivers[self.context.name].take([])


class Copy(Sink):
    batch_size = 200

    async def send(self, readings):
        await VirtualSite.running.receivers[self.context.name].take(readings)


class VirtualSite(contextlib.ExitStack):
    """`tick` is how often the daemon looks at its health, in place of once a second."""

    running = None

    def __init__(self, folder, text, *faults, values=signature, seed=1, tick=5, start_ms=MIDNIGHT):
        super().__init__()
        self.config, self.db = write_config(folder, text), folder / "readings.db"
        self.disk = SimpleNamespace(error=None, hangs=False, spare=50e9)
        self.receivers = collections.defaultdict(Receiver)
        self.clock_state, self._loop, self._task = ClockState("boot", start_ms, True), _Loop(), None
        self._start_ms, VirtualSite.running = start_ms, self

        async def connect(path, **_):
            return _Connection(path, self.disk)

        self.callback(self._loop.close)
        for owner, name, fake in (
            (time, "monotonic", self._loop.time),
            (time, "time", lambda: self.stamp(self._loop.time()) / 1000),
            (database.aiosqlite, "connect", connect),
            (daemon, "Clock", lambda: self),
            (daemon, "SinkWorker", _Worker),
            (daemon, "link_for", lambda line: self.wires[line.name].link),
            (daemon, "TICK", tick),
            (writer, "is_said_to_be_synced", lambda: False),
            (gateway, "spare_bytes", lambda _: self.disk.spare),
        ):
            self.enter_context(mock.patch.object(owner, name, fake))
        buses = load_setup(self.config).site.buses
        self.wires = {name: _Wire(line, *faults, values=values, seed=seed) for name, line in buses.items()}
        self.wire = next(iter(self.wires.values()))
        self.callback(self.stop)
        self.start()

    # It is the daemon's clock too.
    state = property(lambda self: self.clock_state)
    expects_sync = False

    def refresh(self):
        pass

    def stamp(self, monotonic):
        return self._start_ms + round(1000 * (monotonic - START))

    @property
    def now(self):
        """Seconds since the first start."""
        return self._loop.time() - START

    def start(self):
        self.daemon = daemon.Daemon(load_setup(self.config), lambda: load_setup(self.config))
        self._task = self._loop.create_task(self.daemon.run())
        return self.run(0.01)

    def stop(self):
        if self._task:
            self.disk.hangs = False
            self.daemon.stop()
            task, self._task = self._task, None
            self.call(task)
        return self

    def restart(self):
        return self.stop().start()

    def reload(self, text=None):
        if text is not None:
            self.config.write_text(text, encoding="utf-8")
        self.daemon.reload()
        return self.run(3)

    def spawn(self, coroutine):
        return self._loop.create_task(coroutine)

    def call(self, awaitable):
        return self._loop.run_until_complete(awaitable)

    def run(self, seconds):
        self.call(asyncio.sleep(seconds))
        if self._task and self._task.done():
            raise AssertionError(f"the daemon has ended: {self._task.exception()!r}")
        return self

    def status(self):
        return self.call(self.daemon.status())

    def sql(self, statement, *parameters):
        return sql(self.db, statement, *parameters)

    def values(self, meter, point):
        rows = self.sql("SELECT value FROM readings WHERE meter = ? AND point = ? ORDER BY ts_ms", meter, point)
        return [value for (value,) in rows]

    def told(self, sink="phone"):
        """The time, the status and the event of each line that a person got."""
        return [
            (at, item.status.value, item.last) for at, notice in self.receivers[sink].taken for item in notice.items
        ]

    def texts(self, sink="phone"):
        return [notice.text for _, notice in self.receivers[sink].taken]
