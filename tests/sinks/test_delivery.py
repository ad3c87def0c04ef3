"""When in doubt, a row is kept: refusals, disks that go, and alarms that cannot wait for the history."""

import asyncio
import json
import random
import re
import resource
import tracemalloc

import pytest

from meterd import Reading, Refused, RetryLater, SinkContext
from meterd.history.file import files
from meterd.history.read.outbox import Batch
from meterd.sinks.retry import Delivery
from meterd.sinks.stores.daily_files import CsvSink, FileOptions
from meterd.sinks.stores.influxdb import InfluxOptions, InfluxSink
from meterd.sinks.stores.sqlite import SqliteOptions, SqliteSink
from support.histories import MIDNIGHT
from support.processes import Bench, Counting, deliver, sql, wait_for, with_sitecustomize
from support.receivers import HttpReceiver
from support.servers import Mosquitto
from support.sites import meter

ONE = meter("m", 1, interval="20ms", type="uint32")
ALARMED = meter("m", 1, (), "50ms", 'point.p = { table = "input", register = 0, type = "uint16", alarm_high = 5 }')


def numbered(count, step_ms=1):
    return [Reading(MIDNIGHT + n * step_ms, "m", "p", n, "", False, "g") for n in range(count)]


async def drain(send, rows, batch_size=5000):
    """As a worker does, but with no pause after a failure. Returns what was given up."""

    def fetch(first, limit):
        numbers = range(first, min(len(rows), first + limit))
        return Batch([rows[number] for number in numbers], numbers, max(first, numbers.stop))

    given_up, places = [], [0]
    delivery = Delivery(fetch, lambda what, _: given_up.append(what))
    for _ in range(2000):
        try:
            await delivery.deliver(send, fetch(places[-1], batch_size), len(rows), places.append)
        except RetryLater:
            continue
        if places[-1] == len(rows):
            return given_up
    raise AssertionError(f"stuck at row {places[-1]}")


@pytest.mark.parametrize("seed", range(40))
def test_only_bad_rows_are_given_up_whenever_the_receiver_refuses_everything_for_a_while(seed):
    rng, rows, taken, calls = random.Random(seed), numbered(200), [], 0
    bad = set(rng.sample(range(190), rng.choice((0, 1, 5)))) | set(range(50, 50 + rng.choice((0, 30))))
    start = rng.randrange(12)
    outage = range(start, start + rng.choice((1, 3, 20, 500)))

    async def send(batch):
        nonlocal calls
        calls += 1
        if calls in outage or any(reading.value in bad for reading in batch):
            raise Refused("400 Bad Request")
        taken.extend(reading.value for reading in batch)

    given_up = asyncio.run(drain(send, rows, rng.choice((1, 16, 5000))))
    assert sorted(taken) == [number for number in range(200) if number not in bad]
    assert len(given_up) == len(bad)


def test_influxdb_behind_a_proxy_that_answers_400_gets_every_row_afterwards(stack, tmp_path):
    receiver = stack.enter_context(HttpReceiver(lambda _: (400, "wal is shutdown")))
    sink = f'[sink.s]\ntype = "influxdb"\nurl = "{receiver.url}"\ndatabase = "d"'
    daemon = Bench(stack, tmp_path, ONE + sink, values=Counting()).started()
    assert "wal is shutdown" in daemon.wait_for_event("sink_down")
    daemon.wait_for_more(30)
    assert not daemon.status()["healthy"]
    receiver.answer, goal = lambda _: (204, ""), daemon.count()
    wait_for(lambda: daemon.rows("SELECT seq FROM cursors")[0][0] > goal)
    daemon.stop()
    taken = sorted(float(value) for value in re.findall(r"value=(\S+)", "".join(receiver.taken)))
    assert taken[:goal] == list(range(1, goal + 1))
    assert not daemon.rows("SELECT * FROM events WHERE kind = 'sink_refused'")


def test_a_webhook_that_answers_400_gets_the_alarm_afterwards(stack, tmp_path):
    receiver = stack.enter_context(HttpReceiver(lambda _: (400, "")))
    sink = f'[sink.s]\ntype = "webhook"\nurl = "{receiver.url}"'
    daemon = Bench(stack, tmp_path, ALARMED + sink, values=lambda *_: 9).started()
    daemon.wait_for_event("sink_down")
    receiver.answer = lambda _: (200, "")
    assert [json.loads(body)["kind"] for body in wait_for(lambda: receiver.taken)] == ["alarm_high"]


def test_rows_that_are_too_old_for_influxdb_cloud_are_passed_a_batch_at_a_time(stack, tmp_path):
    def answer(body):
        is_too_old = any(float(value) < 4000 for value in re.findall(r"value=(\S+)", body))
        return (400, "observed timestamp is outside of the retention period") if is_too_old else (204, "")

    receiver = stack.enter_context(HttpReceiver(answer))
    sink = InfluxSink(InfluxOptions(url=receiver.url, org="o", bucket="b"), SinkContext("s", "g", tmp_path))

    async def run():
        await sink.open()
        await drain(sink.send, numbered(4100))
        await sink.close()

    asyncio.run(run())
    assert {float(value) for value in re.findall(r"value=(\S+)", "".join(receiver.taken))} == set(range(4000, 4100))
    assert len(receiver.seen) < 50


@pytest.mark.parametrize(
    ("kind", "path"), [("jsonl", "usb/out"), pytest.param("sqlite", "usb/out/copy.db", marks=pytest.mark.slow)]
)
def test_a_sink_waits_for_its_disk_also_across_a_restart(stack, tmp_path, kind, path):
    disk, elsewhere = tmp_path / "usb", tmp_path / "unplugged"
    bench = Bench(stack, tmp_path, ONE + f'[sink.s]\ntype = "{kind}"\npath = "{path}"', values=Counting())
    daemon = bench.started()
    wait_for(lambda: daemon.rows("SELECT seq FROM cursors WHERE seq > 3"))
    disk.rename(elsewhere)
    disk.mkdir()  # the mount point stays
    daemon.wait_for_event("sink_down")
    daemon.stop()
    daemon = bench.started()
    wait_for(lambda: "is its disk out" in str(daemon.status()["problems"]))
    assert not list(disk.iterdir())
    elsewhere.replace(disk)
    goal = daemon.count()
    wait_for(lambda: daemon.rows("SELECT seq FROM cursors")[0][0] > goal)
    daemon.stop()
    if kind == "sqlite":
        copied = [value for (value,) in sql(tmp_path / path, "SELECT value FROM readings ORDER BY value")]
    else:
        copied = [json.loads(line)["value"] for file in sorted(disk.glob("out/*")) for line in file.open()]
    assert copied[:goal] == list(range(1, goal + 1))


def test_a_disk_in_fstab_is_waited_for_even_the_first_time(tmp_path, monkeypatch):
    (tmp_path / "fstab").write_text(f"UUID=1 {tmp_path}/usb\\040disk ext4 nofail 0 2\n")
    monkeypatch.setattr(files, "_FSTAB", tmp_path / "fstab")
    with pytest.raises(OSError, match=r"no disk is mounted at .*usb disk"):
        deliver(CsvSink(FileOptions(path="usb disk/out"), SinkContext("s", "g", tmp_path)), numbered(1))
    assert not (tmp_path / "usb disk").exists()


def test_a_replay_from_far_back_in_a_file_adds_no_line_twice(tmp_path):
    rows = [row._replace(point="p" * 1000) for row in numbered(3000)]
    for batches in ([rows[:-5]], [rows[10:1500], rows[1500:]]):
        deliver(CsvSink(FileOptions(path="out"), SinkContext("s", "g", tmp_path)), *batches)
    (file,) = tmp_path.glob("out/*")
    assert file.stat().st_size > 2_500_000
    assert len(file.read_text().splitlines()) == 1 + len(rows)


def test_the_sqlite_sink_replays_two_rows_without_loading_all_between_them(tmp_path):
    def sink():
        return SqliteSink(SqliteOptions(path="copy.db"), SinkContext("s", "g", tmp_path))

    rows = numbered(30_000, step_ms=10)
    deliver(sink(), rows)
    tracemalloc.start()
    try:
        deliver(sink(), [rows[-1], rows[0]])
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()
    assert sql(tmp_path / "copy.db", "SELECT count(*) FROM readings") == [(len(rows),)]


def test_live_state_and_alarms_go_on_while_the_disk_is_full(stack, tmp_path):
    broker, hook, level = stack.enter_context(Mosquitto()), stack.enter_context(HttpReceiver()), [1]
    sinks = f'[sink.mqtt]\ntype = "mqtt"\nhost = "127.0.0.1"\nport = {broker.port}\n'
    sinks += f'[sink.hook]\ntype = "webhook"\nurl = "{hook.url}"'
    daemon = Bench(stack, tmp_path, ALARMED + sinks, values=lambda *_: level[0]).started()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (5000, resource.RLIM_INFINITY))
    daemon.wait_for_log("is the disk full")
    level[0] = 9
    wait_for(lambda: hook.taken and '"value": 9' in str(broker.retained()))
    assert "cannot be written" in daemon.status()["sinks"][0]["waiting"]
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    daemon.wait_for_event("storage_recovered")
    level[0] = 1
    wait_for(lambda: "alarm_cleared" in hook.taken[-1])
    assert [json.loads(body)["kind"] for body in hook.taken] == ["alarm_high", "alarm_cleared"]


def test_alarms_do_not_wait_for_the_clock_and_status_says_that_readings_do(stack, tmp_path):
    never_set = f"""
from meterd.history.write import clock
clock._kernel_says_synced = lambda: False
clock._TIMESYNCD, clock._LONGEST_WAIT_FOR_SYNC = {str(tmp_path)!r}, 1e9
"""
    hook = stack.enter_context(HttpReceiver())
    sinks = f'[sink.file]\ntype = "csv"\npath = "out"\n[sink.hook]\ntype = "webhook"\nurl = "{hook.url}"'
    bench = Bench(stack, tmp_path, ALARMED + sinks, values=lambda *_: 9)
    bench.started(env=with_sitecustomize(tmp_path, never_set))
    assert json.loads(wait_for(lambda: hook.taken)[0])["kind"] == "alarm_high"
    assert re.search(r"sink file .* backlog [1-9]\d*, waiting: the clock has not been set", bench.run("status").stdout)
