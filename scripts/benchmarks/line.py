"""meterd, minimalmodbus, pymodbus and mbpoll in turns on one paced pty line. Needs `scripts/test` run once."""

import argparse
import contextlib
import itertools
import math
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from common import table
from meterd.config.load import load_site
from meterd.sim.faults import Faults, parse_fault
from meterd.sim.line import SimLine
from meterd.sim.pty import PtyServer
from support.processes import METERD, sql, wait_for
from support.sites import bus, meter, signature, write_config

DELAY = 0.002
LIBRARIES = ("meterd", "minimalmodbus", "pymodbus")
DELIVERIES = {"byte by byte": [], "16 bytes at a time": ["fifo"], "every 16 ms": ["usb"]}
USB_TICK = 0.016
TEN_FLOATS = range(0, 20, 2)


class Run(NamedTuple):
    requests: list  # of (time, address), after the warm-up
    cut: int
    right: int
    wrong: int


class RecordingLine(SimLine):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.ignores_early_requests = False  # so that a master which cuts silences is timed, not punished
        self.log = []

    def request(self, wire, at, baud=None, *, lag=0):
        self.log.append((at, wire[0]))
        return super().request(wire, at, baud)  # without the lag, so that doubt counts against the master


def command_for(master, site, port, reads):
    baud, timeout = site.buses["rs485"].serial.baud, next(iter(site.meters.values())).access.timeout
    if master == "meterd":
        return [*METERD, "run", "--config", site.path]
    if master == "mbpoll":
        options = f"-m rtu -0 -B -P none -t 3:float -r 0 -c 10 -a 1:8 -l 10 -b {baud} -o {timeout}"
        return ["mbpoll", *options.split(), port]
    return [sys.executable, Path(__file__).with_name("peers.py"), master, port, str(baud), str(timeout), *reads]


def run(master, text, reads, seconds, faults=(), warm_up=0.5):
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        folder = Path(name)
        site = load_site(write_config(folder, text))
        line = RecordingLine(site.buses["rs485"], Faults(map(parse_fault, faults), 1), signature, DELAY)
        server = stack.enter_context(PtyServer(line, folder / "line", spin=0.0003))
        output = stack.enter_context((folder / "output").open("w"))
        with subprocess.Popen(command_for(master, site, server.port, reads), stdout=output, stderr=output) as process:
            wait_for(lambda: line.log)
            time.sleep(warm_up + seconds)
            requests, cut = [entry for entry in line.log if entry[0] >= line.log[0][0] + warm_up], line.cut_silences
            process.terminate()
        if master != "meterd":
            verdicts = (folder / "output").read_text().split()
            return Run(requests, cut, verdicts.count("right"), verdicts.count("wrong"))
        rows = sql(site.history.path, "SELECT meter, point, value FROM readings")
        right = sum(value == signature(site.meters[m], site.meters[m].points[p]) for m, p, value in rows)
        return Run(requests, cut, right, len(rows) - right)


def exchange_limit(baud, registers, faults=(), silence=0.0):
    """The silence counts from when the last byte is handed over, since no master can know of it sooner."""
    seconds = (13 + 2 * registers) * 10 / baud + DELAY + max(silence, frame_gap(baud))
    return math.ceil(seconds / USB_TICK) * USB_TICK if "usb" in faults else seconds


def frame_gap(baud):
    return 0.00175 if baud > 19200 else 3.5 * 11 / baud


def in_turns(masters, options, *arguments, **keywords):
    results = {master: [] for master in masters}
    for _, master in itertools.product(range(options.turns), masters):
        results[master].append(run(master, *arguments, **keywords))
    return results


def share(result, seconds_each, counts=lambda address: True):
    useful = sum(counts(address) for _, address in result.requests[:-1])
    return useful * seconds_each / (result.requests[-1][0] - result.requests[0][0])


def eight_meters(baud, timeout):
    text = bus(baud=baud, timeout=timeout) + "".join(meter(f"m{n}", n, TEN_FLOATS, "0s") for n in range(1, 9))
    return text, [f"{n}:0:20" for n in range(1, 9)]


def speed(options):
    for baud, (delivery, faults) in itertools.product((9600, 115200), DELIVERIES.items()):
        masters = ("busy loop", "meterd", "minimalmodbus", *(() if faults else ("pymodbus", "mbpoll")))
        results = in_turns(masters, options, *eight_meters(baud, "500ms"), options.seconds, faults)
        limit = exchange_limit(baud, 20, faults)
        table((f"{baud} baud, {delivery}", "share of the limit", "range", "median exchange", "cut", "requests"))
        for master, runs in results.items():
            shares = [share(result, limit) for result in runs]
            figures = f"{statistics.median(shares):.3f}", f"{min(shares):.3f} to {max(shares):.3f}"
            cycles = [b[0] - a[0] for result in runs for a, b in itertools.pairwise(result.requests)]
            typical = f"{limit / statistics.median(cycles):.3f}"
            table((master, *figures, typical, sum(r.cut for r in runs), sum(len(r.requests) for r in runs)))


def best_round(meters, faults):
    """By brute force over every way to split each meter's points, and every order of the meters."""

    def plans(starts):
        for cuts in itertools.product((False, True), repeat=len(starts) - 1):
            edges = [0, *(n + 1 for n, cut in enumerate(cuts) if cut), len(starts)]
            sizes = [starts[end - 1] + 2 - starts[start] for start, end in itertools.pairwise(edges)]
            if max(sizes) <= 40:
                yield sizes

    def turn(before, starts, silence):
        """A meter's requests, each with the silence before it."""
        return min(
            exchange_limit(9600, first, faults, max(before, silence))
            + sum(exchange_limit(9600, size, faults, silence) for size in rest)
            for first, *rest in plans(starts)
        )

    return min(
        sum(turn(before[1], *this) for before, this in itertools.pairwise([*order, order[0]]))
        for order in itertools.permutations(meters)
    )


def silences(options):
    scattered = (0, 6, 12, 30, 52, 62, 70, 72, 104, 200)
    meters = [(scattered, 0.06), (tuple(TEN_FLOATS), 0), (scattered, 0.06), (tuple(TEN_FLOATS), 0)]
    text = bus(timeout="500ms") + "".join(
        meter(f"m{n}", n, starts, "0s", f'silence = "{silence}s"\nmax_registers = 40\nmax_gap = 40')
        for n, (starts, silence) in enumerate(meters, 1)
    )
    for delivery, faults in DELIVERIES.items():
        runs = in_turns(["meterd"], options, text, [], 2 * options.seconds, faults)["meterd"]
        rounds = [b - a for r in runs for a, b in itertools.pairwise(at for at, address in r.requests if address == 2)]
        ratio, cut = best_round(meters, faults) / statistics.median(rounds), sum(r.cut for r in runs)
        table((f"two 60 ms meters, {delivery}", f"{ratio:.3f} of the best plan and order", f"{cut} silences cut"))


def dead(options):
    arguments = (*eight_meters(9600, "100ms"), 3 * options.seconds, ["dead@m3", "dead@m6"])
    for master, runs in in_turns((*LIBRARIES, "mbpoll"), options, *arguments, warm_up=4).items():
        shares = [share(result, exchange_limit(9600, 20), lambda address: address not in (3, 6)) for result in runs]
        table((master, f"2 of 8 dead: {statistics.median(shares):.3f} of the line for the living"))


def late(options):
    starts = (0, 4, 8, 12)
    text = bus(timeout="50ms") + "".join(meter(f"m{n}", n, starts, "0s") for n in (1, 2))
    reads = [f"{n}:{start}:2" for n in (1, 2) for start in starts]
    for master, runs in in_turns(LIBRARIES, options, text, reads, 2 * options.seconds, ["late=0.1"]).items():
        wrong, right = sum(r.wrong for r in runs), sum(r.right for r in runs)
        table((master, f"one reply in ten late: {wrong} wrong of {wrong + right} values"))


if __name__ == "__main__":
    works = {work.__name__: work for work in (speed, silences, dead, late)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", help=f"from {', '.join(works)}; default: all")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=4)
    options = parser.parse_args()
    for name in options.works or works:
        works[name](options)
