"""Feeds one sink from the history: batching, back-off, bad rows and the cursor.

It runs in a thread of its own, so that nothing a sink does can hold up the line.
"""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from meterd.history import files
from meterd.history.outbox import Outbox
from meterd.history.store import Position
from meterd.history.writer import History
from meterd.model import Event, Reading, SiteState
from meterd.sinks.base import Refused, RetryLater, Sink
from meterd.sinks.registry import SinkSetup

_FIRST_WAIT, _LONGEST_WAIT = 0.5, 30.0
_CALL_TIMEOUT, _CLOSE_TIMEOUT = 60.0, 2.0
_Row = TypeVar("_Row", Reading, Event)


class Courier:
    def __init__(self, setup: SinkSetup, history: History, note: Callable[[str, str], None]) -> None:
        """To be made on the daemon's loop, which is where `note` is called."""
        self.setup, self._history, self._note_on_daemon = setup, history, note
        self.fault: str | None = None
        self._name = setup.context.name
        self._outbox = Outbox(history.settings.path, setup.context.gateway)
        self._state = SiteState()
        self._wait = _FIRST_WAIT
        self._daemon_loop = asyncio.get_running_loop()
        self._loop = asyncio.new_event_loop()
        self._news, self._stopping = asyncio.Event(), asyncio.Event()
        self._task = self._loop.create_task(self._run())
        self._thread = threading.Thread(target=self._main, name=f"sink {self._name}", daemon=True)

    @property
    def backlog(self) -> int:
        if self.setup.sink_class.send is Sink.send:
            return 0
        end = self._history.end
        return max(0, end.seq - self._history.cursors.get(self._name, end).seq)

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def start(self, state: SiteState) -> None:
        self._state = state
        self._thread.start()

    def tell(self, state: SiteState) -> None:
        """Something was committed."""
        self._state = state
        _call(self._loop, self._news.set)

    async def stop(self, patience: float) -> None:
        """Lets it deliver what it can meanwhile. One that is stuck is left behind."""
        _call(self._loop, self._stopping.set)
        _call(self._loop, self._news.set)
        await asyncio.to_thread(self._thread.join, patience)
        _call(self._loop, self._task.cancel)
        await asyncio.to_thread(self._thread.join, 0.5)

    def _main(self) -> None:
        with contextlib.closing(self._loop), contextlib.suppress(asyncio.CancelledError):
            self._loop.run_until_complete(self._task)

    async def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                await self._serve()
            except BaseException as error:  # whatever a sink raises, it only waits its turn
                if self._task.cancelling():
                    raise
                self._failed(error)
                asked = error.seconds if isinstance(error, RetryLater) else 0.0
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), min(max(self._wait, asked), _LONGEST_WAIT))
                self._wait = min(2 * self._wait, _LONGEST_WAIT)

    def _failed(self, error: BaseException) -> None:
        if error.__cause__ and files.is_corruption(error.__cause__) and str(self._history.settings.path) in str(error):
            self._history.report_corruption()
        reason = self.setup.scrub(
            str(error) or ("no answer in time" if isinstance(error, TimeoutError) else repr(error))
        )
        if self.fault is None:
            self._note("sink_down", f"sink {self._name}: {reason[:500]}. Its readings wait in the history.")
        self.fault = reason[:500]

    async def _serve(self) -> None:
        sink = self.setup.sink_class(self.setup.options, self.setup.context)
        try:
            await asyncio.wait_for(sink.open(), _CALL_TIMEOUT)
            self._news.set()
            while True:
                is_last_round = self._stopping.is_set()
                if self._news.is_set():
                    self._news.clear()
                    await asyncio.wait_for(sink.show(self._state), _CALL_TIMEOUT)
                has_more = await self._send_events(sink) | await self._send_readings(sink)
                self._wait = _FIRST_WAIT
                if self.fault:
                    self.fault = None
                    self._note("sink_up", f"sink {self._name} delivers again; {self.backlog} readings to go")
                if has_more:
                    await asyncio.sleep(0)
                elif is_last_round:
                    return
                elif not self._stopping.is_set():
                    await self._news.wait()
        finally:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(sink.close(), _CLOSE_TIMEOUT)

    def _position(self) -> Position | None:
        return self._history.cursors.get(self._name) if self._history.times_are_settled else None

    async def _send_readings(self, sink: Sink) -> bool:
        """Whether more is waiting."""
        end, position = self._history.end.seq, self._position()
        if position is None or position.seq >= end:
            return False
        first, readings = end, list[Reading]()
        if type(sink).send is not Sink.send:
            first, readings = self._outbox.readings(position.seq, sink.batch_size)
        await self._deliver(sink.send, readings, position, lambda count: position._replace(seq=first + count))
        if len(readings) == sink.batch_size:
            _call(self._daemon_loop, self._history.commit_soon)  # so that a crash replays little
        return bool(readings) and first + len(readings) < end

    async def _send_events(self, sink: Sink) -> bool:
        end, position = self._history.end.event, self._position()
        if position is None or position.event >= end:
            return False
        takes_events = type(sink).send_events is not Sink.send_events
        rows = self._outbox.events(position.event, sink.batch_size) if takes_events else []
        ends = [end, *(event_id + 1 for event_id, _ in rows)]
        events = [event for _, event in rows]
        await self._deliver(sink.send_events, events, position, lambda count: position._replace(event=ends[count]))
        return ends[-1] < end

    async def _deliver(
        self,
        send: Callable[[Sequence[_Row]], Awaitable[None]],
        rows: Sequence[_Row],
        position: Position,
        position_after: Callable[[int], Position],
    ) -> None:
        """Halves a refused batch until the bad rows stand alone, moving the cursor as each part is settled."""
        parts = [(0, len(rows))]
        while parts:
            start, end = parts.pop()
            try:
                if end > start:
                    await asyncio.wait_for(send(rows[start:end]), _CALL_TIMEOUT)
            except Refused as refusal:
                if end - start > 1 and not refusal.rest_was_stored:
                    parts += [((start + end) // 2, end), (start, (start + end) // 2)]
                    continue
                reason = self.setup.scrub(str(refusal))[:300]
                self._note("sink_refused", f"sink {self._name} refused {_describe(rows[start:end])}: {reason}")
            before, position = position, position_after(end)
            self._history.acknowledge(self._name, before, position)

    def _note(self, kind: str, detail: str) -> None:
        _call(self._daemon_loop, lambda: self._note_on_daemon(kind, detail))


def _describe(rows: Sequence[_Row]) -> str:
    row = rows[0]
    if len(rows) > 1:
        return f"some of the {len(rows)} rows from {row.time} to {rows[-1].time}"
    return (
        f"{row.meter}.{row.point} = {row.value!r} of {row.time}"
        if isinstance(row, Reading)
        else f"{row.kind} of {row.time}"
    )


def _call(loop: asyncio.AbstractEventLoop, function: Callable[[], object]) -> None:
    with contextlib.suppress(RuntimeError):  # the loop has closed
        loop.call_soon_threadsafe(function)
