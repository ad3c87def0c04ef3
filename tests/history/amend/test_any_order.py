"""Random amendments, undos, renames and restarts, compared in every view with a model that knows none of the tables."""

import random
import re
from collections import Counter

import pytest

from meterd.history.file import files
from meterd.history.read.queries import Selection
from meterd.history.read.report import report_lines
from meterd.inputs.calendar import Calendar
from meterd.inputs.problems import ConfigError
from support.gateways import Gateway, total
from support.histories import DAY, HOUR, MIDNIGHT
from support.processes import sql

LEAP = 10**4
DOUBLE = 'point.double = { formula = "2 * p", counter = true, unit = "kWh" }'


def site(name):
    return total(extra=DOUBLE, interval=3600, name=name)


class Model:
    """A reading in each hour. `standing` has each amendment's action and what it applies to."""

    def __init__(self):
        self.steps, self.standing = [], {}

    def of(self, action):
        return [what for done, what in self.standing.values() if done == action]

    def gaps(self):
        """Each visible reading's hour, with the hours whose steps it shows."""
        hidden, behind = set().union(*self.of("withdraw")), []
        for hour in range(len(self.steps)):
            behind.append(hour)
            if hour not in hidden:
                yield hour, behind
                behind = []

    def open_leaps(self, hours):
        settled = set().union(*self.of("accept"), *self.of("dismiss"), *(what[2] for what in self.of("correct")))
        return {hour for hour in hours if self.steps[hour] >= LEAP and hour not in settled}

    def hours(self):
        accepted = set().union(*self.of("accept"))
        return {
            hour: sum(self.steps[n] for n in behind if self.steps[n] < LEAP or n in accepted)
            for hour, behind in self.gaps()
        }

    def days(self):
        used, doubtful = Counter(), Counter()
        for hour, amount in self.hours().items():
            used[hour // 24] += amount
        for hour, behind in self.gaps():
            doubtful[hour // 24] += sum(self.steps[n] for n in self.open_leaps(behind))
        figures = {day: figure for day, figure, _ in self.of("correct")}
        return [(figures.get(day, used[day]), doubtful[day]) for day in sorted(used)]


class Person:
    def __init__(self, gateway, rng):
        self.gateway, self.rng, self.model, self.name, self.story = gateway, rng, Model(), "m", []
        self.read(0, *[3] * 30)
        gateway.copy()

    def read(self, *steps):
        for step in steps:
            self.model.steps.append(step)
            self.gateway.feed(5000 + sum(self.model.steps))

    def count(self):
        self.read(*(self.rng.randint(1, 5) for _ in range(self.rng.randint(3, 20))))

    def leap(self):
        """Each is far larger than the last, as a step like one that was accepted is booked without a doubt."""
        if (size := max(LEAP, 100 * max(self.model.steps))) <= 10**10:
            self.read(2, size, *[3] * 6)

    def restart(self):
        self.gateway.restart()

    def rename(self):
        old, self.name = self.name, self.name + "x"
        self.gateway.rename(old, self.name)
        self.gateway.reload(site(self.name))

    def _amend(self, action, what, **details):
        """A refusal must name the amendment that is in the way, and change nothing."""
        self.story.append(f"{action} {what}")
        try:
            said = self.gateway.amend(action, **details)
        except ConfigError as refusal:
            self.story.append(str(refusal))
            if not re.search(r"amendment \d+ .* undo|has no readings", str(refusal)):
                raise
            return False
        if action != "undo":
            self.model.standing[int(said.split()[1])] = (action, what)
        return True

    def settle(self):
        gaps = dict(self.model.gaps())
        doubts = self.gateway.sql("SELECT id, ts_ms FROM doubts WHERE settled_by IS NULL")
        if doubts:
            ts_ms = self.rng.choice(doubts)[1]
            leaps = self.model.open_leaps(gaps[(ts_ms - MIDNIGHT) // HOUR])
            self._amend(self.rng.choice(["accept", "dismiss"]), leaps, doubt=[n for n, at in doubts if at == ts_ms])

    def withdraw(self):
        first = self.rng.randrange(1, len(self.model.steps))
        end = min(first + self.rng.randint(1, 14), len(self.model.steps))
        times = {"since_ms": MIDNIGHT + first * HOUR, "until_ms": MIDNIGHT + end * HOUR}
        self._amend("withdraw", set(range(first, end)), meter=self.name, point="p", **times)

    def correct(self):
        gaps = dict(self.model.gaps())
        # An estimate for a day that ends in a gap is taken from the next step, which has a test of its own.
        if days := [hour // 24 for hour in gaps if hour % 24 == 23 and hour + 1 in gaps]:
            day, figure = self.rng.choice(days), self.rng.randrange(40, 600)
            leaps = self.model.open_leaps(n for hour, behind in gaps.items() if hour // 24 == day for n in behind)
            period = {"since_ms": MIDNIGHT + day * DAY, "until_ms": MIDNIGHT + (day + 1) * DAY, "timezone": "UTC"}
            self._amend("correct", (day, figure, leaps), meter=self.name, point="p", **period, to=figure, by=None)

    def undo(self):
        if self.model.standing:
            number = self.rng.choice(list(self.model.standing))
            if self._amend("undo", number, amendment=number):
                del self.model.standing[number]

    def compare(self, path):
        expected, story = self.model.days(), self.story
        by_day = "SELECT round(consumption, 3), doubtful FROM consumption_by_day WHERE point = ? AND day IN "
        by_day += "(SELECT date(time) FROM daily WHERE point = 'p' AND count) ORDER BY day"
        assert sql(path, by_day, "p") == expected, story
        assert sql(path, by_day, "double") == [(2 * used, 2 * doubtful) for used, doubtful in expected], story
        daily = sql(path, "SELECT round(consumption, 3) FROM daily WHERE point = 'p' AND count ORDER BY ts_ms")
        assert daily == [(used,) for used, _ in expected], story
        corrected = {what[0] for what in self.model.of("correct")}
        hours = dict(sql(path, f"SELECT (ts_ms - {MIDNIGHT}) / {HOUR}, consumption FROM hourly WHERE point = 'p'"))
        assert min(hours.values()) >= 0, story
        assert {hour: round(used, 3) for hour, used in hours.items() if hour // 24 not in corrected and used} == {
            hour: used for hour, used in self.model.hours().items() if hour // 24 not in corrected and used
        }, story
        visible = sql(path, f"SELECT (ts_ms - {MIDNIGHT}) / {HOUR} FROM readings WHERE point = 'p' ORDER BY 1")
        assert visible == [(hour,) for hour, _ in self.model.gaps()], story

    def compare_the_report(self):
        with files.reading(self.gateway.path) as db:
            lines = [line for line in report_lines(db, Selection((), ["p"]), "day", Calendar()) if line.coverage]
        assert [(round(line.consumption, 3), line.doubtful) for line in lines] == self.model.days(), self.story
        for line in lines:
            assert line.closing - line.opening == pytest.approx(line.consumption + line.doubtful + line.other)


ACTIONS = ["count", "leap", "restart", "rename", *["settle", "withdraw", "correct", "undo"] * 2]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (3, 5, 13, 27, 30, 33))])
def test_amendments_in_any_order(tmp_path, seed):
    rng = random.Random(seed)
    with Gateway(tmp_path / "readings.db", site("m")) as gateway:
        person = Person(gateway, rng)
        for _ in range(30):
            person.story.append(action := rng.choice(ACTIONS))
            getattr(person, action)()
            gateway.ledger.settle()
            person.compare(gateway.path)
            person.compare_the_report()
            person.compare(gateway.copy())
