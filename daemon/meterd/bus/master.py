"""The one master of a line: runs the schedule, and fits in commands and other programs' requests.

Each `_turn` gives the line to the first of these that is ready, and otherwise listens until one will be:

1. A command, such as `meterd read`. Afterwards, polls that are ready come first for as long as it took.
2. A Modbus client's request, if no timed poll is ready.
3. The poll that the `Scheduler` chooses.

What must stay true: only this loop uses the `Line`, and it runs one exchange at a time. `Line` keeps the silences,
so no caller can cut one. When the port goes, every command and client that waits is told so.
"""

import asyncio
import contextlib
from collections import Counter, deque
from typing import NamedTuple

from meterd.bus.driver import BusDriver, BusObserver
from meterd.bus.line import Line
from meterd.bus.link.base import Link, LinkDown
from meterd.bus.protocol.outcome import ForeignRequest, Notice, Outcome, OutOfTurnReply, Stray
from meterd.bus.schedule.health import Health
from meterd.bus.schedule.job import Job, Next
from meterd.bus.schedule.requests import LONGEST_WAIT, ClientQueue, ClientRequest
from meterd.bus.schedule.scheduler import Scheduler
from meterd.config.site import Access, Bus, Meter
from meterd.modbus.diagnosis import Cause
from meterd.modbus.pdu import Request

_LONGEST_IDLE = 60.0
_LONGEST_WAIT_AT_CLOSE = 2.0
_JUNK_BEFORE_HINT = 10
_REQUESTS_PROVING_A_MASTER = 2  # noise can make one
_TIME_TO_SETTLE = 10.0  # some devices are deaf at first on each connection
_OVERLOAD_BEFORE_REPORT = 2.0
_CALM_BEFORE_REPORT = 600.0


class Answer(NamedTuple):
    """A command's outcome, and whether a second reply came while the command lingered."""

    outcome: Outcome
    came_twice: bool = False


class _Command(NamedTuple):
    request: Request
    access: Access
    linger: float
    is_repeat: bool
    answer: asyncio.Future[Answer]


class Master(BusDriver):
    def __init__(self, bus: Bus, link: Link, observer: BusObserver) -> None:
        assert not bus.port.listen_only
        super().__init__(link, observer)
        self.line = Line(link, bus.port, bus.serial, self._noticed)
        self.scheduler = Scheduler(link.now())
        self._overload_reported = False
        self._commands_from = self._clients_from = self._opened_at = 0.0
        self._balance_changed_at = link.now()
        self._strays: Counter[Cause] = Counter()
        self._foreign_requests = 0
        self._commands: deque[_Command] = deque()
        self._clients = ClientQueue()
        self.set_bus(bus)

    def set_bus(self, bus: Bus) -> None:
        self.bus = bus
        self._names = {meter.address: meter.name for meter in bus.meters}
        self._unanswered: dict[Request, Job] = {}
        self.line.traffic.accesses = {meter.address: meter.access for meter in bus.meters}
        self.scheduler.set_meters(bus.meters, self._link.now())

    def take_over(self, before: BusDriver) -> None:
        """From another master, also its schedule and counts."""
        super().take_over(before)
        if isinstance(before, Master):
            self.scheduler = before.scheduler
            for health in self.health.values():
                health.probe_at, health.probe_is_free = 0.0, True

    @property
    def health(self) -> dict[str, Health]:
        return self.scheduler.health

    @property
    def slowdown(self) -> float:
        return self.scheduler.stretch

    def reread_selectors(self, meter: str, slower_than: float = -1.0) -> None:
        self.scheduler.reread_selectors(meter, slower_than)

    @property
    def second_master(self) -> str | None:
        if self._foreign_requests < _REQUESTS_PROVING_A_MASTER or not self.line.traffic.has_second_master(
            self._link.now()
        ):
            return None
        return (
            "a second master is sending requests on this line, which takes only one. Replies that may be its are "
            "not stored. Remove that master, or set `listen_only = true` on the bus to store what it asks for"
        )

    @property
    def second_master_at(self) -> float:
        return self.line.traffic.foreign_at

    async def ask(self, request: Request, access: Access, *, linger: float = 0.0, is_repeat: bool = False) -> Answer:
        """Sends one request between polls, once. LinkDown if the port is not there."""
        command = _Command(request, access, linger, is_repeat, asyncio.get_running_loop().create_future())
        self._commands.append(command)
        self._link.interrupt()
        return await command.answer

    def is_known_silent(self, meter: Meter, request: Request) -> bool:
        """Whether a client's request would only cost the polls a timeout."""
        if not self._is_open or (meter.name in self.health and self.health[meter.name].online is False):
            return True
        return self._clients.is_paused(request.address, self._link.now()) and not self.recent.has_answered(request)

    def ask_for_client(self, meter: Meter, request: Request) -> asyncio.Future[Outcome]:
        """Sends one request, once, in time that the polls can spare. After NoRoom or LinkDown it was not sent."""
        answer: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        self._clients.add(ClientRequest(meter, request, self._link.now() + LONGEST_WAIT, answer))
        self._link.interrupt()
        return answer

    async def close(self) -> None:
        if self._is_open:
            with contextlib.suppress(LinkDown):
                await self.line.wait_for_pending_replies(self._link.now() + _LONGEST_WAIT_AT_CLOSE)
        await super().close()

    async def _drop_link(self) -> None:
        reason = self.port_fault or "the port was closed"
        self._clients.fail(LinkDown(reason))
        while self._commands:
            if not (answer := self._commands.popleft().answer).done():
                answer.set_exception(LinkDown(reason))
        await super()._drop_link()

    def _opened(self, now: float) -> None:
        self._opened_at = now
        self.line.machine.opened(now)

    async def _turn(self) -> None:
        now, line = self._link.now(), self.line
        while self._commands and self._commands[0].answer.done():  # its caller has gone
            self._commands.popleft()
        choice = self.scheduler.next(now, line.machine, [command.request.address for command in self._commands])
        self._report_overload(now)
        wake = now + _LONGEST_IDLE
        if self._commands:
            command = self._commands[0]
            at = max(
                line.machine.spaced_until(command.request, command.access),
                line.machine.owed_until(command.request, command.access, may_repeat=command.is_repeat),
            )
            if at <= now and (now >= self._commands_from or not isinstance(choice, Job)):
                await self._command(command, now)
                return
            wake = min(wake, at)
        self._clients.expire(now)
        # Clients share what is left over with the points that are polled back to back.
        is_spare = not isinstance(choice, Job) or (not choice.block.interval and now >= self._clients_from)
        if self._clients and is_spare:
            if isinstance(asked := self._clients.take(now, self.scheduler, line.machine), ClientRequest):
                await self._serve(asked, now)
                return
            wake = min(wake, asked)
        if isinstance(choice, Job):
            await self._poll(choice, now)
        else:
            await line.listen(min(wake, choice))

    async def _serve(self, asked: ClientRequest, started: float) -> None:
        if self.is_known_silent(asked.meter, asked.request):  # it has become so while this one waited
            asked.answer.set_exception(LinkDown("the meter is silent"))
            return
        was_untried = not self.recent.has_answered(asked.request)
        outcome, lost = await self._exchange(asked.request, asked.meter.access, is_pressed=asked.request.is_read)
        self._clients.done(asked, outcome, was_untried=was_untried)
        now = self._used(started)
        self._clients_from = now + (now - started)
        if lost:
            raise lost

    async def _exchange(self, request: Request, access: Access, *, is_pressed: bool) -> tuple[Outcome, LinkDown | None]:
        try:
            outcome, lost = await self.line.exchange(request, access, is_pressed=is_pressed), None
        except LinkDown as error:
            outcome, lost = Outcome(self._link.now(), None, Cause.PORT, str(error)), error
        self.recent.record(request, outcome)
        return outcome, lost

    async def _command(self, command: _Command, started: float) -> None:
        line, address = self.line, command.request.address
        self.recent.changed(command.request)
        outcome = await line.exchange(command.request, command.access)
        until, trailing = self._link.now() + (command.linger if outcome.is_answer else 0.0), line.traffic.heard
        while self._link.now() < until:
            trailing += await line.listen(until)
        came_twice = line.traffic.stats[address].doubled_at >= started or any(
            frame.address == address for frame in self.bus.port.framing.frames_in(trailing)
        )
        self._commands.popleft()
        if not command.answer.done():
            command.answer.set_result(Answer(outcome, came_twice))
        now = self._used(started)
        self.scheduler.lost(now - started)
        self._commands_from = now + (now - started)  # a long scan leaves half the line to the polls

    async def _poll(self, job: Job, started: float) -> None:
        block = job.block
        self._unanswered.pop(block.request, None)
        outcome, lost = await self._exchange(block.request, block.meter.access, is_pressed=self.scheduler.is_pressed)
        was_online, had_rest = job.health.online, job.health.rest > 0
        step = self.scheduler.done(job, outcome, started, self._used(started))
        self._tell_of_health(block.meter, was_online, outcome.detail)
        if step is Next.DONE:
            self._tell_of_outcome(job, outcome)
        elif step is Next.SPLIT:
            self._observer.note("split", f"{block} is now read in parts, after: {outcome.detail}", block.meter.name)
        elif step is Next.WAIT and not had_rest:
            detail = "it is busy (exception 6), so it is asked again and given rest; if it always is, set `spacing`"
            self._observer.note("busy", detail, block.meter.name)
        if lost:
            raise lost
        if outcome.is_answer:
            self._reopen_wait = 0.0
        elif self._is_deaf_connection():
            await self._drop_link()

    def _is_deaf_connection(self) -> bool:
        """A gateway can go deaf on one connection and serve the next."""
        has_settled = self._link.now() > self._opened_at + _TIME_TO_SETTLE
        all_offline = all(health.online is False for health in self.scheduler.health.values())
        return self.bus.port.endpoint is not None and has_settled and all_offline

    def _tell_of_health(self, meter: Meter, was_online: bool | None, reason: str) -> None:
        if was_online is not False and self.health[meter.name].online is False:  # another may take its place
            self.line.traffic.stats[meter.address].sends_byte_count = None
        super()._tell_of_health(meter, was_online, reason)

    def _tell_of_outcome(self, job: Job, outcome: Outcome) -> None:
        block = job.block
        self._observer.polled(block, outcome)
        if outcome.cause:
            self._unanswered[block.request] = job
            if job.health.online is not False:
                names = ", ".join(point.name for point in block.points[:4]) + (", ..." if len(block.points) > 4 else "")
                self._observer.note(outcome.cause, f"{block} ({names}): {outcome.detail}", block.meter.name)

    def _used(self, started: float) -> float:
        now = self._link.now()
        self._line_was_used(now - started)
        return now

    def _noticed(self, notice: Notice) -> None:
        match notice:
            case Stray(address, cause):
                self._stray(address, cause)
            case ForeignRequest():
                self._foreign_requests += 1
                if self._foreign_requests == _REQUESTS_PROVING_A_MASTER:
                    self._observer.note("second_master", f"bus {self.bus.name}: {self.second_master}")
            case OutOfTurnReply(request, outcome, is_foreign=False) if (
                outcome.data is not None and request in self._unanswered
            ):
                job = self._unanswered.pop(request)
                was_online = job.health.online
                self.scheduler.answered_late(job, outcome)
                self._tell_of_health(job.block.meter, was_online, outcome.detail)
                self._observer.polled(job.block, outcome._replace(is_late=True))

    def _stray(self, address: int, cause: Cause) -> None:
        name = self._names.get(address, "")
        if name:
            self.scheduler.health[name].faults[cause] += 1
        self._strays[cause] += 1
        if cause is Cause.JUNK and self._strays[cause] == _JUNK_BEFORE_HINT:
            advice = self.bus.port.medium.value.noise
            self._observer.note(
                "line_noise", f"stray bytes keep appearing on bus {self.bus.name}. They are skipped, but {advice}"
            )
        elif cause is Cause.DOUBLED and name and self.scheduler.health[name].faults[cause] == 1:
            detail = "a reply came twice, so its replies are now checked against its earlier ones; suspect a gateway"
            self._observer.note(cause, f"{detail}, or two meters on one address", name)

    def _report_overload(self, now: float) -> None:
        stretch = self.scheduler.stretch
        if (stretch > 1.02) == self._overload_reported:
            self._balance_changed_at = now
        elif now - self._balance_changed_at > (
            _CALM_BEFORE_REPORT if self._overload_reported else _OVERLOAD_BEFORE_REPORT
        ):
            self._overload_reported = not self._overload_reported
            if self._overload_reported:
                self._observer.note(
                    "overload",
                    f"the intervals on bus {self.bus.name} need {stretch:.0%} of the line, so all points are "
                    f"polled {stretch:.2f} times slower; lengthen intervals or raise the baud rate",
                )
            else:
                self._observer.note("overload_over", f"bus {self.bus.name} meets its intervals again")
