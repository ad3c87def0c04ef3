"""Days of simulated history for the demo, made by the real pipeline and the real store."""

import time

from meterd.bus.protocol.outcome import Outcome
from meterd.bus.schedule.planner import plan
from meterd.config.site import Site
from meterd.history.write.clock import Clock
from meterd.history.write.writer import History
from meterd.model import Event, Reading
from meterd.readings.pipeline import Pipeline
from meterd.sim.meter import SimMeter
from meterd.sim.pumphouse import PumpHouse

_OUTAGE_HOURS_AGO = (14.0, 16.5)  # so that there is a gap to see


class _Past:
    def __init__(self, history: History) -> None:
        self._history = history
        self.now = 0.0

    def clock(self) -> float:
        return self.now

    def stamp(self, at: float) -> int:
        return round(1000 * at)

    def reading(self, reading: Reading) -> None:
        self._history.add_reading(reading)

    def event(self, event: Event) -> None:
        self._history.add_event(event)


async def backfill(site: Site, days: float) -> None:
    """Only into a history that is empty."""
    history = History(site.history, Clock(), lambda kind, detail: None)
    try:
        await history.start()
        if (await history.saved_state()).pasts:
            return
        past, end = _Past(history), time.time()
        pipeline = Pipeline(past)
        pipeline.set_meters(site.meters, 0.0)
        meters = [(SimMeter(meter, PumpHouse(past.clock), past.clock), plan(meter)) for meter in site.meters.values()]
        past.now = end - days * 86400
        while (ago := (end - past.now) / 3600) > 0:
            if not _OUTAGE_HOURS_AGO[0] < ago < _OUTAGE_HOURS_AGO[1]:
                for meter, blocks in meters:
                    for block in blocks:
                        pipeline.polled(block, Outcome(past.now, meter.answer(block.request.pdu, set())[2:]))
            if history.buffer.readings > 4000:
                await history.commit()
            past.now += 300 if ago > 25 else 120 if ago > 1.5 else 10
        await history.commit()
        await history.tidy(until=time.monotonic() + 60)
    finally:
        await history.recovery.release()
