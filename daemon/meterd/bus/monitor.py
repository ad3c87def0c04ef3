"""A line that has another master: stores what passes, and never sends."""

import math

from meterd.bus.coverage import as_answered
from meterd.bus.driver import Listener, Station
from meterd.bus.link.base import Link, LinkDown, SettingsRefused
from meterd.bus.overheard import OverheardMeter
from meterd.bus.protocol.outcome import Outcome
from meterd.bus.protocol.sniffer import Answered, Asked, Conversation, Junk, Remark
from meterd.bus.protocol.traffic import PIECE_PAUSE
from meterd.bus.schedule.health import Health
from meterd.config.site import Access, Bus, Meter
from meterd.modbus.diagnosis import Cause
from meterd.modbus.pdu import Request

# Bytes are left to gather for this long. Waking for each would take most of a Pi's core on a busy line.
GATHERING_TIME = 0.025
_REVIEW_INTERVAL = 0.5
_ONLY_JUNK = "only junk is heard; check baud rate, parity and the A/B wires, or run `meterd listen`"
_NOTHING = "nothing is heard on the line; check the A/B wires, and that the other master is polling"


async def gather(link: Link, until: float) -> tuple[bytes, float]:
    """What is heard next and when; or nothing, and up to when."""
    await link.sleep_until(min(until, link.heard_at + GATHERING_TIME))
    data = await link.receive(until)
    return data, link.heard_at if data else link.quiet_at


class Listening(Station):
    def __init__(self, bus: Bus, link: Link, listener: Listener) -> None:
        super().__init__(link, listener)
        self.bus = bus
        self._health: dict[str, Health] = {}
        self._meters: dict[int, OverheardMeter] = {}
        self._review_at = self._junk_at = self._request_at = self._quiet_from = -math.inf
        self._conversation = self._new_conversation()
        self.set_bus(bus)

    def set_bus(self, bus: Bus) -> None:
        before, now = {known.meter.name: known for known in self._meters.values()}, self._link.now()
        is_same = (bus.serial, bus.meters) == (self.bus.serial, self.bus.meters)
        self.bus = bus
        self._health = {meter.name: self._health.get(meter.name) or Health() for meter in bus.meters}
        self._meters = {
            meter.address: kept
            if (kept := before.get(meter.name)) and kept.meter == meter
            else OverheardMeter(meter, now)
            for meter in bus.meters
        }
        if not is_same:
            self._conversation = self._new_conversation()

    @property
    def health(self) -> dict[str, Health]:
        return self._health

    def never_asked(self, meter: Meter) -> list[str]:
        known = self._meters.get(meter.address)
        return [point.name for point in known.never_asked] if known else []

    def reread_selectors(self, meter: str, slower_than: float = -1.0) -> None:
        for known in self._meters.values():
            if known.meter.name == meter:
                known.want_selectors()

    def _new_conversation(self) -> Conversation:
        return Conversation(self.bus.port.framing, self._access_of, self._as_answered)

    def _access_of(self, address: int) -> Access:
        return self._meters[address].meter.access if address in self._meters else Access(self.bus.serial)

    def _as_answered(self, request: Request) -> Request:
        known = self._meters.get(request.address)
        return as_answered(known.meter, request) if known else request

    def _opened(self, now: float) -> None:
        self._conversation = self._new_conversation()

    async def _turn(self) -> None:
        link = self._link
        try:
            link.configure(self.bus.serial)
        except SettingsRefused as refusal:
            raise LinkDown(str(refusal)) from None
        is_talking = link.now() < self._quiet_from
        data, at = await gather(link, link.now() + (PIECE_PAUSE if is_talking else _REVIEW_INTERVAL))
        if data:
            self._line_was_used(len(data) * self.bus.serial.char_time)
            self._quiet_from, self._reopen_wait = at + 2 * PIECE_PAUSE, 0.0
        remarks = self._conversation.hear(data, at) if data else self._conversation.tick(at)
        for remark in remarks:
            self._take(remark)
        if at >= self._review_at:
            self._review_at = at + _REVIEW_INTERVAL
            self._review(at)

    def _take(self, remark: Remark) -> None:
        match remark:
            case Asked(request, at):
                self._request_at = at
                self.recent.changed(request)
                if request.is_read and request.address in self._meters:
                    self._meters[request.address].asked(request, at)
            case Answered(request, outcome) if request.is_read and request.address in self._meters:
                self.recent.record(request, outcome)
                self._answered(self._meters[request.address], request, outcome)
            case Junk(_, at):
                self._junk_at = at

    def _answered(self, known: OverheardMeter, request: Request, outcome: Outcome) -> None:
        meter, health = known.meter, self._health[known.meter.name]
        was_online = health.online
        # A reply that cannot be placed still shows that the meter is there.
        health.record(outcome, is_telling=outcome.cause in (Cause.TIMEOUT, Cause.CRC))
        self._tell_of_health(meter, was_online, outcome.detail)
        if (block := known.due(request, outcome.at)) is None:
            return
        if outcome.data is not None:
            known.taken(block, outcome.at)
        elif outcome.cause and health.online is not False:
            self._listener.note(outcome.cause, f"{block}: {outcome.detail}", meter.name)
        self._listener.polled(block, outcome)

    def _review(self, now: float) -> None:
        """Nothing marks the moment at which another master does not ask, so this looks for it."""
        for known in self._meters.values():
            meter = known.meter
            if reason := known.neglect(now):
                self._cut_off(meter, self._trouble_of_the_line(now) or reason)
                continue
            for block, reason in known.missing(now):
                self._listener.polled(block, Outcome(now, None, Cause.TIMEOUT, reason))

    def _trouble_of_the_line(self, now: float) -> str | None:
        lately = now - 60
        if self._request_at > lately:
            return None
        return _ONLY_JUNK if self._junk_at > lately else _NOTHING
