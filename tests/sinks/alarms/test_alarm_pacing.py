"""When a person is told of alarms, on a fake clock."""

import random
from pathlib import Path
from types import SimpleNamespace

import pytest

from meterd import Event, Refused, SinkContext, SiteState
from meterd.history.read.outbox import Batch
from meterd.sinks.alarms import notifier
from meterd.sinks.alarms.message import NoticeOptions, NoticeSink
from support.fake_line import finish

MINUTE, HOUR = 60, 3600


class Phone(NoticeSink):
    """A history of alarms, a notifier that reads it, and the messages that come out."""

    def __init__(self):
        super().__init__(None, SinkContext("phone", "farm", Path(), timezone="Australia/Adelaide"))
        self.now, self.cursor, self.is_reachable = 0, 0, True
        self.log, self.standing, self.notices, self.times = [], {}, [], []
        self.restart()

    def restart(self, **options):
        self.notifier = notifier.Notifier(NoticeOptions(**options), print)
        self.notifier.start_at(self.cursor)

    def change(self, kind, meter="m"):
        event = Event(1000 * self.now, f"alarm_{kind}", f"it is {kind}", meter, "p")
        self.log.append(event)
        self.standing[meter] = None if kind == "cleared" else event

    def flap(self, times, meter="m"):
        for kind in ("high", "cleared") * times:
            self.change(kind, meter)
            self.run(MINUTE)

    def run(self, seconds):
        async def rounds():
            for _ in range(0, seconds, 30):
                first, end = self.notifier.read_to, len(self.log)
                self.notifier.hear_stored(Batch(self.log[first:], range(first, end), end), end)
                state = SiteState(alarms=tuple(filter(None, self.standing.values())))
                try:
                    await self.notifier.tell(self, state)
                    self.cursor = max(self.cursor, self.notifier.told_to)
                except Refused:
                    pass
                self.now += 30

        finish(rounds())

    async def notify(self, notice):
        if not self.is_reachable:
            raise Refused("400")
        self.notices.append(notice)
        self.times.append(self.now)
        return {}

    @property
    def titles(self):
        return [notice.title.removeprefix("farm: ") for notice in self.notices]


@pytest.fixture
def phone(monkeypatch):
    phone = Phone()
    monkeypatch.setattr(notifier, "time", SimpleNamespace(time=lambda: phone.now, monotonic=lambda: phone.now))
    monkeypatch.setattr(notifier, "asyncio", SimpleNamespace(wait_for=lambda call, _: call))
    return phone


def test_an_alarm_is_told_at_once_then_as_reminders_and_when_it_clears(phone):
    phone.change("high")
    phone.run(13 * HOUR)
    phone.change("cleared")
    phone.run(13 * HOUR)
    assert phone.titles == ["m.p ALARM", "m.p ALARM still stands", "m.p ALARM still stands", "m.p cleared"]
    assert phone.times == [0, 6 * HOUR, 12 * HOUR, 13 * HOUR]
    assert phone.notices[0].text == "m.p ALARM: it is high (1970-01-01 09:30:00 ACST).\n"
    assert phone.cursor == 2


@pytest.mark.parametrize(("remind_every", "times"), [("6h", [0, 6 * HOUR]), ("never", [0])])
def test_a_restart_neither_repeats_an_alarm_nor_puts_off_its_reminder(phone, remind_every, times):
    phone.change("high")
    phone.run(4 * HOUR)
    phone.restart(remind_every=remind_every)
    phone.run(4 * HOUR)
    assert phone.times == times


@pytest.mark.parametrize(("ends_raised", "last"), [(False, "m.p cleared"), (True, "m.p ALARM")])
def test_flapping_for_seven_hours_makes_five_messages_and_the_last_is_true(phone, ends_raised, last):
    phone.flap(210)
    if ends_raised:
        phone.change("high")
    phone.run(HOUR)
    assert phone.titles == ["m.p ALARM", "m.p cleared", *["m.p ALARM comes and goes"] * 2, last]
    assert phone.times[-1] == phone.log[-1].ts_ms / 1000 + 30 * MINUTE
    assert "raised 180 times" in phone.notices[3].text


def test_an_all_clear_that_was_held_back_survives_a_restart(phone):
    phone.flap(10)
    assert phone.titles[-1] == "m.p ALARM comes and goes"
    phone.restart()
    phone.run(HOUR)
    assert phone.titles[3:] == ["m.p cleared"]


def test_a_flapping_alarm_holds_back_no_other(phone):
    phone.flap(10)
    phone.change("low", "other")
    phone.run(30)
    assert phone.titles[-1] == "other.p ALARM"


def test_crossing_to_the_other_limit_is_no_flap(phone):
    phone.change("high")
    phone.run(MINUTE)
    phone.change("cleared")
    phone.change("low")
    phone.run(MINUTE)
    assert phone.titles == ["m.p ALARM", "m.p ALARM"]
    assert "it is low" in phone.notices[1].text


@pytest.mark.parametrize("restarts", [False, True])
def test_an_outage_ends_in_one_message(phone, restarts):
    phone.is_reachable = False
    phone.flap(50)
    phone.change("low", "other")
    phone.run(2 * HOUR)
    if restarts:
        phone.restart()
    phone.is_reachable = True
    phone.run(HOUR)
    assert phone.titles == ["other.p ALARM, and 1 more"]
    assert "m.p cleared" in phone.notices[0].text
    assert "raised 50 times" in phone.notices[0].text


def test_many_alarms_are_spaced_out_and_none_is_left_out(phone):
    for number in range(600):
        phone.change("high", f"meter{number}")
    phone.run(HOUR)
    assert sum(len(notice.items) for notice in phone.notices) == 600
    assert max(len(notice.text.encode()) for notice in phone.notices) <= 4096
    assert len(phone.times) > 8
    assert all(count <= 5 + at / MINUTE for count, at in enumerate(phone.times, 1))


def test_an_alarm_told_before_it_was_stored_is_not_told_again(phone):
    phone.change("high")
    event = phone.log.pop()
    for _ in range(2):
        phone.notifier.hear_unsaved(event)
        phone.run(MINUTE)
    phone.log.append(event._replace(ts_ms=5, gateway="farm"))
    phone.run(MINUTE)
    assert (phone.titles, phone.cursor) == (["m.p ALARM"], 1)


@pytest.mark.parametrize("seed", range(8))
def test_the_last_state_always_arrives(phone, seed):
    rng = random.Random(seed)
    for _ in range(60):
        meter = rng.choice("abc")
        phone.change("cleared" if phone.standing.get(meter) else rng.choice(("high", "low")), meter)
        phone.is_reachable = rng.random() < 0.7
        phone.run(rng.choice((0, 30, 30, 300, 2000)))
        if rng.random() < 0.1:
            phone.restart()
    phone.is_reachable = True
    phone.run(HOUR)
    told = {item.last.meter: item for notice in phone.notices for item in notice.items}
    for meter, last in {event.meter: event for event in phone.log}.items():
        assert told[meter].last == last
        assert (told[meter].status.value == "cleared") == (last.kind == "alarm_cleared")
    assert phone.cursor == len(phone.log)
