"""Feeds one sink from the history: batching, back-off and the cursor.

The work is done in a thread of its own, so that nothing a sink does can hold up the line. The two sides share
nothing: the `SinkWorker` sends `News` after each commit, and the `_Sender` in the thread sends back calls to make.
"""

import asyncio
import contextlib
import threading
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from meterd.history.file import files
from meterd.history.read.outbox import Batch, Cursor, Outbox, Position
from meterd.history.write.writer import History
from meterd.model import Event, Fault, SiteState
from meterd.sinks.alarms.message import NoticeOptions, NoticeSink
from meterd.sinks.alarms.notifier import Notifier
from meterd.sinks.base import Refused, RetryLater, Sink
from meterd.sinks.registry import SinkSetup
from meterd.sinks.retry import CALL_TIMEOUT, Delivery

_FIRST_WAIT, _LONGEST_WAIT = 0.5, 30.0
_CLOSE_TIMEOUT = 2.0


class News(NamedTuple):
    """`cursor` is None until the history is open. `unsaved_alarms` are those that it has not been able to take."""

    state: SiteState
    cursor: Cursor | None
    end: Position
    times_are_settled: bool = False
    unsaved_alarms: tuple[Event, ...] = ()


class SinkWorker:
    """The daemon's side. Its methods are called on the daemon's loop only."""

    def __init__(self, setup: SinkSetup, history: History, note: Callable[[str, str], None]) -> None:
        self.setup, self._history, self.note = setup, history, note
        self.fault: str | None = None
        self._name = setup.context.name
        self._takes_readings = setup.sink_class.send is not Sink.send
        self._loop = asyncio.new_event_loop()
        outbox = Outbox(history.settings.path, setup.context.gateway)
        sender_class = _NoticeSender if issubclass(setup.sink_class, NoticeSink) else _Sender
        self._sender = sender_class(setup, outbox, self, asyncio.get_running_loop())
        self._task = self._loop.create_task(self._sender.run())
        self._thread = threading.Thread(target=self._main, name=f"sink {self._name}", daemon=True)

    @property
    def backlog(self) -> int:
        return self._history.cursors.backlog(self._name) if self._takes_readings else 0

    @property
    def waiting(self) -> str | None:
        """Why readings are held back from a sink that is in order."""
        if self._history.recovery.fault:
            return "its readings come from the history, which cannot be written; alarms and live state still go"
        if self._history.awaits_clock and self.backlog:
            return "the clock has not been set since boot; readings go once it is, or ten minutes after boot"
        return None

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def start(self, state: SiteState) -> None:
        self._sender.hear(self._news(state))
        self._thread.start()

    def tell(self, state: SiteState, unsaved_alarms: tuple[Event, ...] = ()) -> None:
        """Something was committed, or should have been."""
        _call(self._loop, partial(self._sender.hear, self._news(state)._replace(unsaved_alarms=unsaved_alarms)))

    def tick(self) -> None:
        """About a second has passed."""
        if self.setup.sink_class.keeps_time:
            _call(self._loop, self._sender.wake)

    def _news(self, state: SiteState) -> News:
        cursors = self._history.cursors
        return News(state, cursors.of(self._name), cursors.end, self._history.times_are_settled)

    async def stop(self, patience: float) -> None:
        """Lets it deliver what it can meanwhile. One that is stuck is left behind."""
        _call(self._loop, self._sender.stop)
        await asyncio.to_thread(self._thread.join, patience)
        _call(self._loop, self._task.cancel)
        await asyncio.to_thread(self._thread.join, 0.5)

    def _main(self) -> None:
        with contextlib.closing(self._loop), contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)

    def delivered(self, cursor: Cursor, is_catching_up: bool) -> None:
        self._history.cursors.acknowledge(self._name, cursor)
        if is_catching_up:
            self._history.commit_soon()  # so that a crash replays little

    def failed(self, reason: str, history_is_corrupt: bool) -> None:
        if history_is_corrupt:
            self._history.recovery.suspect_corruption()
        if self.fault is None:
            kept = "Its readings wait in the history" if self._takes_readings else "It will be tried again"
            self.note("sink_down", f"sink {self._name}: {reason}. {kept}.")
        self.fault = reason

    def recovered(self) -> None:
        self.fault = None
        to_go = f"; {self.backlog} readings to go" if self._takes_readings else ""
        self.note("sink_up", f"sink {self._name} delivers again{to_go}")


class _Sender:
    """The thread's side. It reaches the worker only through `_tell`."""

    def __init__(self, setup: SinkSetup, outbox: Outbox, worker: SinkWorker, home: asyncio.AbstractEventLoop) -> None:
        self._setup, self._outbox, self._worker, self._home = setup, outbox, worker, home
        self._news = News(SiteState(), None, Position())
        self._cursor: Cursor | None = None
        self._has_news, self._stopping = asyncio.Event(), asyncio.Event()
        self._wait = _FIRST_WAIT
        self._readings = Delivery(outbox.readings, self._gave_up)
        self._events = Delivery(self._fetch_events, self._gave_up)
        # Alarms that went ahead of the history, without their times, which a correction of the clock may change.
        self._sent_ahead: Counter[Event] = Counter()
        self._unsaved_seen: set[Event] = set()

    def hear(self, news: News) -> None:
        self._news = news
        self.wake()

    def wake(self) -> None:
        self._has_news.set()

    def stop(self) -> None:
        self._stopping.set()
        self._has_news.set()

    def _tell(self, method: Callable[..., None], *arguments: object) -> None:
        _call(self._home, partial(method, *arguments))

    async def run(self) -> None:
        while not self._stopping.is_set():
            try:
                await self._serve()
            except BaseException as error:  # whatever a sink raises, it only waits its turn
                if (task := asyncio.current_task()) and task.cancelling():
                    raise
                self._failed(error)
                asked = error.seconds if isinstance(error, RetryLater) else 0.0
                wait, self._wait = min(max(self._wait, asked), _LONGEST_WAIT), min(2 * self._wait, _LONGEST_WAIT)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), wait)

    def _failed(self, error: BaseException) -> None:
        is_corruption = bool(error.__cause__ and files.is_corruption(error.__cause__))
        reason = str(error) or ("no answer in time" if isinstance(error, TimeoutError) else repr(error))
        is_ours = str(self._setup.context.history) in reason
        self._tell(self._worker.failed, self._setup.scrub(reason)[:500], is_corruption and is_ours)

    async def _serve(self) -> None:
        sink = self._setup.sink_class(self._setup.options, self._setup.context)
        try:
            await asyncio.wait_for(sink.open(), CALL_TIMEOUT)
            self._has_news.set()
            while True:
                is_last_turn = self._stopping.is_set()
                if self._has_news.is_set():
                    self._has_news.clear()
                    await asyncio.wait_for(sink.show(self._news.state), CALL_TIMEOUT)
                has_more = await self._send_some(sink)
                if self._wait > _FIRST_WAIT:
                    self._wait = _FIRST_WAIT
                    self._tell(self._worker.recovered)
                if has_more:
                    await asyncio.sleep(0)
                elif is_last_turn:
                    return
                elif not self._stopping.is_set():
                    await self._has_news.wait()
        finally:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(sink.close(), _CLOSE_TIMEOUT)

    async def _send_some(self, sink: Sink) -> bool:
        """Whether more is waiting."""
        told = self._news.cursor
        # Our own cursor is ahead of the one in the news, unless that is in another file.
        if told and (self._cursor is None or self._cursor.file != told.file):
            self._cursor = told
            self._readings.forget()
            self._events.forget()
        try:
            if await self._send_events(sink):
                return True
        except Fault:
            if not self._news.unsaved_alarms:
                raise
        await self._send_unsaved_alarms(sink)
        return await self._send_readings(sink)

    async def _send_readings(self, sink: Sink) -> bool:
        end, cursor = self._news.end.seq, self._cursor
        if cursor is None or cursor.position.seq >= end or not self._news.times_are_settled:
            return False
        if type(sink).send is Sink.send:
            self._move(seq=end)
            return False
        batch = self._outbox.readings(cursor.position.seq, sink.batch_size)
        has_more = cursor.position.seq < batch.end < end
        await self._readings.deliver(sink.send, batch, end, lambda seq: self._move(has_more, seq=seq))
        return has_more

    def _fetch_events(self, first: int, limit: int) -> Batch[Event]:
        return self._outbox.events(first, limit, alarms_only=self._setup.sink_class.alarms_only)

    async def _send_events(self, sink: Sink) -> bool:
        end, cursor = self._news.end.event, self._cursor
        if cursor is None or cursor.position.event >= end:
            return False
        if type(sink).send_events is Sink.send_events:
            self._move(event=end)
            return False
        first = cursor.position.event
        # Events wait for the clock to be set as readings do, but no alarm waits, nor anything that is before one.
        if not self._news.times_are_settled and not self._outbox.events(first, 1, alarms_only=True).rows:
            return False
        batch = self._fetch_events(first, sink.batch_size)
        for number, event in zip(batch.numbers, batch.rows, strict=True):
            if self._sent_ahead[timeless := event._replace(ts_ms=0)] > 0 and self._events.skip(number):
                self._sent_ahead -= Counter([timeless])
        await self._events.deliver(sink.send_events, batch, end, lambda event: self._move(event=event))
        return first < batch.end < end

    async def _send_unsaved_alarms(self, sink: Sink) -> None:
        alarms = self._news.unsaved_alarms
        for alarm in alarms:
            if alarm not in self._unsaved_seen:
                event = alarm._replace(gateway=self._setup.context.gateway)
                with contextlib.suppress(Refused):  # it is offered again once the history has it
                    await asyncio.wait_for(sink.send_events([event]), CALL_TIMEOUT)
                    self._sent_ahead[event._replace(ts_ms=0)] += 1
                self._unsaved_seen.add(alarm)
        self._unsaved_seen = set(alarms)

    def _move(self, is_catching_up: bool = False, **places: int) -> None:
        assert self._cursor
        self._cursor = self._cursor._replace(position=self._cursor.position._replace(**places))
        self._tell(self._worker.delivered, self._cursor, is_catching_up)

    def _gave_up(self, what: str, refusal: str) -> None:
        detail = f"sink {self._setup.context.name} refused {what}: {self._setup.scrub(refusal)[:300]}"
        self._tell(self._worker.note, "sink_refused", detail)


class _NoticeSender(_Sender):
    """For a sink that tells a person. Its alarms go to a `Notifier`, which decides what is sent and when."""

    def __init__(self, setup: SinkSetup, outbox: Outbox, worker: SinkWorker, home: asyncio.AbstractEventLoop) -> None:
        super().__init__(setup, outbox, worker, home)
        assert isinstance(setup.options, NoticeOptions)
        self._notifier = Notifier(setup.options, self._gave_up)

    async def _send_some(self, sink: Sink) -> bool:
        assert isinstance(sink, NoticeSink)
        news, notifier = self._news, self._notifier
        if news.cursor and (self._cursor is None or self._cursor.file != news.cursor.file):
            self._cursor = news.cursor
            notifier.start_at(news.cursor.position.event)
        try:
            if self._cursor and (first := notifier.read_to) < news.end.event:
                notifier.hear_stored(self._fetch_events(first, sink.batch_size), news.end.event)
                if first < notifier.read_to < news.end.event:
                    return True  # all of a backlog is heard before any of it is told
        except Fault:
            if not news.unsaved_alarms:
                raise
        for alarm in news.unsaved_alarms:
            notifier.hear_unsaved(alarm)
        await notifier.tell(sink, news.state)
        if self._cursor and notifier.told_to > self._cursor.position.event:
            self._move(event=notifier.told_to)
        return await self._send_readings(sink)


def _call(loop: asyncio.AbstractEventLoop, function: Callable[[], object]) -> None:
    with contextlib.suppress(RuntimeError):  # the loop has closed
        loop.call_soon_threadsafe(function)
