"""The mechanism that all sinks share, and the sinks that need no server of their own."""

import csv
import json
import re
import subprocess
import sys

import pytest

import meterd as package
from meterd import Reading, SinkContext
from meterd.sinks.stores.daily_files import CsvSink, FileOptions, JsonlSink
from meterd.sinks.stores.sqlite import SqliteOptions, SqliteSink
from support.histories import DAY, MIDNIGHT
from support.processes import Bench, Counting, deliver, meterd, sql, wait_for
from support.receivers import HttpReceiver
from support.sites import ROOT, bus, meter, write_config

ONE = meter("m", 1, interval="20ms", type="uint32")


READINGS = [
    Reading(MIDNIGHT + DAY - 3 + n, "m", "p", value, "", False, "g") for n, value in enumerate([1, -2.5, "@x", 4, 5])
]


def test_jsonl_rotates_and_a_replay_after_a_torn_write_adds_no_doubles(tmp_path):
    def sink():
        return JsonlSink(FileOptions(path="out/site.jsonl"), SinkContext("s", "g", tmp_path))

    deliver(sink(), READINGS[:4])
    with (tmp_path / "out/site-2026-01-02.jsonl").open("a") as file:
        file.write('{"time": "20')
    deliver(sink(), READINGS[1:2], READINGS[2:])
    days = [[json.loads(line) for line in file.read_text().splitlines()] for file in sorted(tmp_path.glob("out/*"))]
    assert [[row["value"] for row in day] for day in days] == [[1, -2.5, "@x"], [4, 5]]
    assert days[1][0]["time"] == "2026-01-02T00:00:00.000Z"


def test_csv_has_one_header_and_inert_text(tmp_path):
    for part in (READINGS[:2], READINGS[1:3]):
        deliver(CsvSink(FileOptions(path="out"), SinkContext("s", "g", tmp_path)), part)
    rows = csv.DictReader((tmp_path / "out/readings-2026-01-01.csv").read_text().splitlines())
    assert [(row["value"], row["gateway"]) for row in rows] == [("1", "g"), ("-2.5", "g"), ("'@x", "g")]


def test_a_second_sqlite_file_takes_replays(tmp_path):
    for part in (READINGS[:4], READINGS[2:]):
        deliver(SqliteSink(SqliteOptions(path="copy.db"), SinkContext("s", "g", tmp_path)), part)
    assert sql(tmp_path / "copy.db", "SELECT value FROM readings ORDER BY ts_ms") == [(r.value,) for r in READINGS]


@pytest.fixture
def receiver():
    with HttpReceiver() as server:
        yield server


def test_influx_v2_keeps_rows_through_errors_and_passes_only_bad_ones(stack, tmp_path, receiver):
    errors = [
        (401, "bad token s3cret"),
        (400, "organization not found"),
        (302, ""),
        (422, "would exceed limit of 5 databases"),
    ]

    def answer(body):
        if errors:
            return errors.pop(0)
        return (400, "unable to parse") if "value=7.0" in body else (413, "") if body.count("\n") > 20 else (204, "")

    receiver.answer = answer
    (tmp_path / "token").write_text("s3cret\r\n")
    sink = f'[sink.s]\ntype = "influxdb"\nurl = "{receiver.url}"\n'
    sink += 'org = "o&x"\nbucket = "b"\ntoken = { credential = "token" }'
    daemon = Bench(stack, tmp_path, ONE + sink, values=Counting()).started(env={"CREDENTIALS_DIRECTORY": str(tmp_path)})
    daemon.wait_for_event("sink_up")
    daemon.wait_for_event("sink_refused")
    daemon.stop()
    taken = [float(v) for status, *_, body in receiver.seen if status == 204 for v in re.findall(r"value=(\S+)", body)]
    assert sorted(taken) == [value for value in range(1, len(taken) + 2) if value != 7]
    assert {seen[1:3] for seen in receiver.seen} == {("/api/v2/write?org=o%26x&bucket=b&precision=ms", "Token s3cret")}
    assert daemon.rows("SELECT count(*) FROM events WHERE kind = 'sink_refused'") == [(1,)]
    assert "s3cret" not in daemon.log + str(daemon.rows("SELECT * FROM events"))


def test_the_webhook_gets_each_alarm_once_despite_failures(stack, tmp_path, receiver):
    statuses = [500, 200, 503]
    receiver.answer = lambda _: (statuses.pop(0) if statuses else 200, "")
    point = 'point.p = { table = "input", register = 0, type = "uint16", alarm_low = 5 }'
    sink = f'[sink.hook]\ntype = "webhook"\nurl = "{receiver.url}/hook"'
    daemon = Bench(stack, tmp_path, meter("m", 1, (), "20ms", point) + sink, values=Counting()).started()
    wait_for(lambda: len(receiver.seen) == 4)
    assert daemon.status()["sinks"][0]["backlog"] == 0
    daemon.stop()
    delivered = [json.loads(body) for status, *_, body in receiver.seen if status == 200]
    assert [(alarm["kind"], alarm["value"]) for alarm in delivered] == [("alarm_low", 1), ("alarm_cleared", 5)]


def test_a_sink_that_blocks_holds_up_neither_the_line_nor_other_sinks_nor_the_stop(stack, tmp_path):
    (tmp_path / "stuck.py").write_text(
        "import asyncio, time, meterd\nclass Stuck(meterd.Sink):\n"
        "    async def send(self, readings):\n        time.sleep(999)"
        "\nclass Leaky(meterd.Sink):\n    async def show(self, state):\n        raise asyncio.CancelledError"
    )
    sinks = '[sink.stuck]\ntype = "stuck:Stuck"\n[sink.file]\ntype = "jsonl"\npath = "out"'
    sinks += '\n[sink.leaky]\ntype = "stuck:Leaky"'
    daemon = Bench(stack, tmp_path, ONE + sinks).started(env={"PYTHONPATH": str(tmp_path)})
    daemon.wait_for_more(30)
    daemon.stop()
    assert sum(len(file.read_text().splitlines()) for file in tmp_path.glob("out/*")) == daemon.count()
    assert daemon.rows("SELECT seq FROM cursors WHERE sink = 'stuck'") == [(1,)]


@pytest.mark.slow
def test_the_example_in_the_docs_installs_and_runs(stack, tmp_path):
    text = (ROOT / "docs/sinks.md").read_text(encoding="utf-8")
    files = {name: body for body, name in re.findall(r"(?s)```\w+\n(# (\S+\.(?:py|toml))\n.*?)```", text)}
    project = tmp_path / "project"
    project.mkdir()
    for name in ("pyproject.toml", "daily_log.py"):
        (project / name).write_text(files[name])
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--target", tmp_path / "lib", project], check=True)
    env = {"PYTHONPATH": str(tmp_path / "lib")}
    bench = Bench(stack, tmp_path, ONE + files["meterd.toml"], values=Counting())
    bench.started(env=env).stop()
    assert (tmp_path / "site.log").read_text().split("\n")[0].endswith("Z;m;r0;1;")
    write_config(tmp_path, bench.config.read_text().replace("separator", "seperator"))
    assert 'did you mean "separator"' in bench.run("check", env=env, expect=2).stderr


def test_bad_options_are_explained_without_repeating_secrets(tmp_path):
    sinks = """
        [sink.a]
        type = "influxdb"
        url = "http://127.0.0.1"
        [sink.b]
        type = "postgres"
        url = "postgresql://user:s3c/ret@host/db"
        password = ["s3cret"]
        [sink.c]
        type = "mqtt"
        password = { env = "METERD_TEST_UNSET" }
        [sink.d]
        type = "nowhere:Sink"
        [sink.e]
        path = "x"
        [sink.f]
        type = "sqlite"
        path = "readings.db"
    """
    errors = meterd("check", "--config", write_config(tmp_path, bus() + ONE + sinks), expect=2).stderr
    for words in (
        "a: give `database`",
        "b.url:",
        "b.password:",
        "UNSET is not set",
        "cannot be loaded",
        "e.type: is missing",
        "f.path: is also the path of the history",
    ):
        assert words in errors
    assert "s3c" not in errors


def test_the_public_api_is_the_one_in_the_docs():
    listed = re.search(r"public Python API[^.]*:([^.]*)\.", (ROOT / "docs/sinks.md").read_text(encoding="utf-8"))[1]
    assert sorted(re.findall(r"`(\w+)`", listed)) == sorted(package.__all__)
