"""Draining a backlog to real servers, and browsing a year, each while the polls go on."""

import argparse
import contextlib
import itertools
import json
import statistics
import subprocess
import tempfile
import time
import urllib.request
from pathlib import Path

from common import memory_mib, table
from meterd.model import Event
from support.histories import DAY, HOUR, Ledger
from support.processes import Bench, free_port, wait_for
from support.servers import InfluxDB, PostgreSQL, program
from support.sites import bus, meter

INTERVAL = 0.1
LIVE = meter("live", 1, range(0, 20, 2), f"{INTERVAL}s")
BACKLOG = 1_000_000
AS_IN_THE_UNIT = {"MALLOC_ARENA_MAX": "2"}
TOTALS, EVENTS = 40, 20_000
PAGE_QUERIES = (
    "series?since=1y",
    "series?since=1d",
    "consumption?since=1y",
    "marks?since=1y",
    "report?by=day&since=30d",
    "report?by=month&since=1y",
    "report?by=year&since=today",
    "readings.csv?since=1y",
    "status?",
)


def fill(folder, rounds, step_ms, points=200, totals=0):
    start = round(time.time() * 1000) - rounds * step_ms
    with Ledger(folder / "readings.db") as ledger:
        for number in range(rounds):
            for index in range(points):
                ts_ms = start + number * step_ms + index // 20
                ledger.add(ts_ms, number + index / 7, f"p{index}", counter=index < totals, meter="old")
            if ledger.history.buffer.readings > 100_000:
                ledger.settle()
        ledger.settle()


def schedule(daemon, since):
    rows = daemon.rows("SELECT ts_ms FROM readings WHERE meter = 'live' AND point = 'r0' AND ts_ms > ?", 1000 * since)
    pauses = [b - a for a, b in itertools.pairwise(sorted(ts_ms for (ts_ms,) in rows))]
    missed = max(0, round(sum(pauses) / 1000 / INTERVAL) - len(pauses))  # the first poll can be late
    return f"{missed} of {len(pauses)} polls missed, longest pause {max(pauses)} ms"


def drain(server_class, sink, count, peer):
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        fill(Path(name), BACKLOG // 200, 10_000)
        server = stack.enter_context(server_class())
        if server_class is InfluxDB:
            server.query("CREATE DATABASE site")
        text = LIVE + f'[sink.s]\nstart = "beginning"\nurl = "{server.url}"\n{sink}'
        daemon = Bench(stack, Path(name), text, head=bus(baud=115200)).start(env=AS_IN_THE_UNIT)
        daemon.wait_for_log("history")
        started, memory = time.time(), []
        while (daemon.rows("SELECT seq FROM cursors") or [[0]])[0][0] <= BACKLOG:
            memory.append(memory_mib(daemon.process.pid))
            time.sleep(0.2)
        rate = BACKLOG / (time.time() - started)
        daemon.stop()
        assert server.query(count)[0]["count"] == BACKLOG
        quarters = ", ".join(f"{memory[len(memory) * n // 4 - 1]:.0f}" for n in (1, 2, 3, 4))
        table(
            (server_class.__name__, f"{rate:.0f} a second", f"MiB by quarters: {quarters}", schedule(daemon, started))
        )
        started = time.time()
        peer(server, Path(name))
        table((f"the server alone: {BACKLOG / (time.time() - started):.0f} a second",))


def influx_alone(server, _):
    for first in range(0, BACKLOG, 5000):
        lines = "".join(
            f"peer,gateway=g,meter=old,point=p{n % 200},unit=m value={n / 7} {1_700_000_000_000 + n // 200 * 10_000}\n"
            for n in range(first, first + 5000)
        )
        urllib.request.urlopen(f"{server.url}/write?db=site&precision=ms", lines.encode()).close()


def postgres_alone(server, _):
    copy = "CREATE TABLE peer (LIKE readings INCLUDING ALL); INSERT INTO peer SELECT * FROM readings"
    subprocess.run([program("psql"), "-qX", server.url, "-c", copy], check=True)


def sinks():
    where = "FROM readings WHERE meter = 'old'"
    drain(InfluxDB, 'type = "influxdb"\ndatabase = "site"', f"SELECT count(value) {where}", influx_alone)
    drain(PostgreSQL, 'type = "postgres"', f"SELECT count(*) {where}", postgres_alone)


def web():
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        fill(Path(name), 363 * 24, HOUR, totals=TOTALS)
        with Ledger(Path(name, "readings.db")) as ledger:
            now = round(time.time() * 1000)
            for number, ts_ms in enumerate(range(now - 363 * DAY, now, 363 * DAY // EVENTS)):
                ledger.history.add_event(Event(ts_ms, "rejected", "out of range", "old", f"p{number % TOTALS}"))
                if number % 500 == 0:
                    ledger.commit()
            for ts_ms in range(now - DAY, now, 10_000):
                for index in range(200):
                    ledger.add(ts_ms, ts_ms % 1000003 / 7, f"p{index}", counter=index < TOTALS, meter="old")
                if ts_ms % HOUR < 10_000:
                    ledger.settle()
        url = f"127.0.0.1:{free_port()}"
        meters = LIVE + "".join(meter(f"m{n}", n, range(0, 40, 2), "10s") for n in range(2, 33))
        daemon = Bench(stack, Path(name), f'{meters}[web]\nlisten = "{url}"', head=bus(baud=115200)).start(
            env=AS_IN_THE_UNIT
        )
        wait_for(lambda: "the page is at" in daemon.log)
        started = time.time()
        for path in PAGE_QUERIES:
            times = []
            for index in range(TOTALS):
                asked = time.perf_counter()
                with urllib.request.urlopen(f"http://{url}/api/{path}&meter=old&point=p{index}") as reply:
                    body = reply.read()
                times.append(1000 * (time.perf_counter() - asked))
            assert "series" not in path or json.loads(body)["runs"]
            table((path, f"median {statistics.median(times):.0f} ms", f"longest {max(times):.0f} ms"))
        peak = memory_mib(daemon.process.pid, "VmHWM")
        daemon.stop()
        table((f"peak {peak:.1f} MiB", schedule(daemon, started)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("works", nargs="*", default=["sinks", "web"], help="sinks, web or both")
    for work in parser.parse_args().works:
        {"sinks": sinks, "web": web}[work]()
