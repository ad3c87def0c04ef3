"""Made-up but lifelike use of water and power, and the ways in which a healthy meter's register shows it."""

import math
from decimal import Decimal
from typing import NamedTuple

from meterd.readings.totals.judge import Judge
from meterd.readings.totals.pace import Sample
from meterd.readings.totals.total import dial_of
from support.gateways import total
from support.sites import site_of

HOUR, DAY = 3600, 86400


def spells(rng, seconds, *, rate, on, off, between=0.0):
    """The rate in each minute of something that starts and stops. `on` and `off` are ranges of minutes."""
    rates = []
    while len(rates) * 60 <= seconds:
        rates += [between] * rng.randint(*off) + [rng.uniform(*rate)] * rng.randint(*on)
    return rates


def household(rng, seconds):
    kettle = spells(rng, seconds, rate=(1, 3), on=(1, 5), off=(10, 200), between=0.08)
    oven = spells(rng, seconds, rate=(2, 7), on=(15, 90), off=(200, 900))
    return [(one + other) / HOUR for one, other in zip(kettle, oven, strict=False)]


def solar(rng, seconds):
    sunrise, clouds = rng.randrange(1440), spells(rng, seconds, rate=(0.1, 0.6), on=(1, 40), off=(1, 90), between=1)
    return [max(0, math.sin((n - sunrise) * math.tau / 1440)) * 9 * share / HOUR for n, share in enumerate(clouds)]


def charger(rng, seconds):
    standby = rng.choice([0, 0.004])
    return [kw / HOUR for kw in spells(rng, seconds, rate=(7, 22), on=(30, 300), off=(30, 1200), between=standby)]


def rain(rng, seconds):
    drizzle = spells(rng, seconds, rate=(0.1, 1), on=(30, 300), off=(10, 600))
    storms = spells(rng, seconds, rate=(20, 120), on=(3, 25), off=(100, 1500))
    return [(one + other) / HOUR for one, other in zip(drizzle, storms, strict=False)]


def trough_and_pump(rng, seconds):
    return [n / 1000 for n in spells(rng, seconds, rate=(12, 18), on=(60, 500), off=(60, 1500), between=0.002)]


def pump_that_drains_back(rng, seconds):
    rates = []
    while len(rates) * 60 <= seconds:
        minutes = rng.choice([1, 3, 20])
        rates += [0.0] * rng.randint(5, 400) + [0.005] * rng.randint(30, 180) + [-rng.uniform(0.0001, 0.0025)] * minutes
    return rates


# Each with its unit, a truthful max_rate, and the sizes that a count of its register may have.
LOADS = {
    household: ("kWh", "15 kW", ["0.001", "0.01", "0.1", "1"]),
    solar: ("kWh", "10 kW", ["0.001", "0.01", "0.1", "1"]),
    charger: ("kWh", "22 kW", ["0.001", "0.01", "0.1"]),
    rain: ("mm", "150 mm/h", ["0.1", "0.2", "0.5"]),
    trough_and_pump: ("m3", "20 L/s", ["0.001", "0.01", "0.1", "1"]),
    pump_that_drains_back: ("m3", "6 L/s", ["0.001", "0.01", "0.1"]),
}


class Run(NamedTuple):
    story: str
    truth: Decimal  # from the first reading to the highest
    used: Decimal
    doubtful: Decimal
    not_used: Decimal
    rejected: int


def healthy_run(rng, *, has_outages, most_polls=3000):
    load = rng.choice(list(LOADS))
    unit, max_rate, counts = LOADS[load]
    count, refresh = Decimal(rng.choice(counts)), rng.choice([1, 1, 60, 900])
    interval, start = rng.choice([1, 5, 10, 60, 300, 900]), Decimal(rng.choice([0, 3, 812, 52_000]))
    keys = f'type = "uint32", scale = {count}' + f', max_rate = "{max_rate}"' * (rng.random() < 0.5)
    (point,) = site_of(total(keys, interval=interval, unit=unit)).meters["m"].points.values()
    seconds = min(most_polls * interval, 4 * DAY)
    skipped = rng.randrange(1440)
    rates = load(rng, seconds + DAY + 60)[skipped:]
    sums = [0.0]
    for rate in rates:
        sums.append(sums[-1] + 60 * rate)

    def register(at):
        minute, rest = divmod(at - at % refresh, 60)
        return start + count * math.floor((sums[minute] + rest * rates[minute]) / float(count) + 1e-9)

    reads, at = [], 0
    while at < seconds:
        reads.append((at, register(at)))
        is_outage = has_outages and rng.random() < 3 * interval / seconds
        at += interval * (rng.choice([5, 50, 500]) if is_outage else 1)
    reads += [(at + n * interval, reads[-1][1]) for n in range(12)]
    story = f"{load.__name__} from {start}, {keys}, refreshed every {refresh} s and polled every {interval} s"
    return Run(story, max(value for _, value in reads) - reads[0][1], *_judged(dial_of(point, unit, unit), reads))


def _judged(dial, reads):
    """What stands in the end: the use, the doubtful amount, what was ruled not to be use, and the rejected reads."""
    judge, standing, rejected = Judge(dial), [], 0
    for at, value in reads:
        for ruling in judge.offer(Sample(value, at, at)):
            if not ruling.verdict.is_good:
                rejected += 1
                continue
            if ruling.withdraws is not None:
                first = [earlier.jump for earlier in standing].index(ruling.withdraws)
                standing, rejected = standing[:first], rejected + len(standing) - first
            for jump in ruling.accepts:
                place = [earlier.jump for earlier in standing].index(jump)
                leap = standing[place]
                standing[place] = leap._replace(used=leap.sample.value - leap.before, doubtful=Decimal(0))
            standing.append(ruling)
    return (*(sum(getattr(ruling, name) for ruling in standing) for name in ("used", "doubtful", "not_used")), rejected)
