"""Faults of the config, the disk and the clock that once ended the daemon, or went unmentioned."""

import contextlib
import errno
import resource
import sqlite3
import types
from pathlib import Path

import pytest

from meterd.config.load import load_site
from meterd.history.file import files
from meterd.history.write import clock
from meterd.inputs.problems import ConfigError
from meterd.service.setup import load_setup
from support.histories import MIDNIGHT, Ledger
from support.processes import Bench, wait_for, with_sitecustomize
from support.sites import bus, meter, profiled, write_config

ONE = meter("m", 1, interval="20ms", type="uint32")


def test_no_failure_of_a_reload_ends_the_daemon_or_hides_it(stack, tmp_path):
    (tmp_path / "quitter.py").write_text("raise SystemExit(3)")
    bench = Bench(stack, tmp_path, ONE)
    daemon = bench.started(env={"PYTHONPATH": str(tmp_path)})
    bad_configs = (
        bench.head + profiled("other", 2, "~nobody-at-all/x.toml"),
        bench.head + ONE + '[sink.s]\ntype = "quitter:Sink"',
        bench.head.replace("[history]", '[history]\npath = "elsewhere/readings.db"') + ONE,
    )
    for count, text in enumerate(bad_configs, 1):
        write_config(tmp_path, text)
        daemon.reload()
        wait_for(lambda count=count: daemon.log.count("the old config stays in force") == count)
    assert "takes a restart" in daemon.status()["rejected_config"]
    daemon.wait_for_more(3)
    daemon.stop()


def test_a_config_that_is_too_large_is_refused_and_not_cut_off(tmp_path):
    with pytest.raises(ConfigError, match="16 MB"):
        load_site(write_config(tmp_path, bus() + ONE + "#" * 17_000_000 + "\n[no such thing"))


def test_check_passes_for_a_user_who_may_not_read_a_credential(tmp_path, monkeypatch):
    sink = '[sink.s]\ntype = "mqtt"\nhost = "broker"\npassword = { credential = "mqtt" }'
    config, read_bytes = write_config(tmp_path, bus() + ONE + sink), Path.read_bytes

    def as_a_member_of_the_group(path):
        if path.name == "mqtt":
            raise PermissionError(errno.EACCES, "Permission denied")
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", as_a_member_of_the_group)
    assert "sink.s.password" in str(load_setup(config, is_rehearsal=True).site.warnings)
    with pytest.raises(ConfigError, match="Permission denied"):
        load_setup(config)


def test_a_history_that_the_sandbox_makes_read_only_stops_the_start_with_the_cure(tmp_path, monkeypatch):
    (tmp_path / "mountinfo").write_text(f"1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 8:2 / {tmp_path} ro - ext4 /dev/b rw\n")
    monkeypatch.setattr(files, "_MOUNTS", tmp_path / "mountinfo")
    with pytest.raises(ConfigError, match=f"ReadWritePaths=-{tmp_path}"), Ledger(tmp_path / "readings.db"):
        pass


def test_a_port_that_the_sandbox_forbids_is_explained(stack, tmp_path):
    refuse = """
import socket
def bind(self, address, bind=socket.socket.bind):
    if address[1:] == (80,):
        raise PermissionError(13, "Permission denied")
    bind(self, address)
socket.socket.bind = bind
import sys
sys.modules["uvloop"] = None
"""
    bench = Bench(stack, tmp_path, ONE + '[web]\nlisten = "127.0.0.1:80"')
    daemon = bench.started(env=with_sitecustomize(tmp_path, refuse))
    assert "CAP_NET_BIND_SERVICE" in daemon.wait_for_event("web_failed")


def test_a_stop_on_a_full_disk_says_one_true_thing(stack, tmp_path):
    daemon = Bench(stack, tmp_path, meter("m", 1, range(0, 100, 2), "0s")).started()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (5000, resource.RLIM_INFINITY))
    wait_for(lambda: daemon.status()["history"]["buffered"] > 1000)
    daemon.process.terminate()
    assert daemon.process.wait(40) == 1
    assert "readings are lost" in daemon.log
    assert "readings wait in /" not in daemon.log


def test_a_reader_that_keeps_the_wal_growing_is_reported_until_it_ends(tmp_path):
    with Ledger(tmp_path / "readings.db", max_size=1_000_000) as ledger:

        def record(commits):
            for _ in range(commits):
                ledger.add(ledger.clock.now_ms + 1000, 1.5)
                ledger.commit()

        record(1)
        with contextlib.closing(sqlite3.connect(ledger.path, isolation_level=None)) as reader:
            reader.execute("BEGIN")
            reader.execute("SELECT count(*) FROM readings").fetchall()
            record(300)
            assert "past max_size" in ledger.history.wal.problem
        record(3)
        assert "holds a read transaction" in str(*ledger.noted("storage_blocked"))
        assert ledger.noted("storage_recovered") and not ledger.history.wal.problem
        assert ledger.sql("SELECT count(*) FROM readings") == [(304,)]


def test_a_large_wal_that_is_being_reused_costs_no_checkpoint_at_each_commit(tmp_path):
    with Ledger(tmp_path / "readings.db") as ledger:
        for number in range(70):
            ledger.add(MIDNIGHT + number, "x" * 100_000)
        ledger.commit()
        assert (tmp_path / "readings.db-wal").stat().st_size > 7_000_000
        before = ledger.path.read_bytes()
        for number in range(100, 110):
            ledger.add(MIDNIGHT + number, number)
            ledger.commit()
        is_untouched = ledger.path.read_bytes() == before
        assert is_untouched


def test_a_sink_that_comes_back_is_told_what_was_pruned_meanwhile(tmp_path):
    path = tmp_path / "readings.db"
    with Ledger(path, sinks={"s": False}) as ledger:
        ledger.add(MIDNIGHT, 0)
    with Ledger(path, max_age=86400) as ledger:
        for hour in range(1, 72):
            ledger.add(MIDNIGHT + hour * 3_600_000, hour)
            ledger.settle()
        ((kept,),) = ledger.sql("SELECT count(*) FROM readings")
    with Ledger(path, sinks={"s": False, "new": True}) as ledger:
        ledger.settle()
        assert ledger.noted("sink_missed") == [f"{72 - kept} readings were pruned before sink s had them"]


@pytest.mark.parametrize("time_daemon", ["timesyncd", "ntpsec", "chrony"])
def test_the_first_large_step_after_boot_sets_the_clock_under_any_time_daemon(tmp_path, monkeypatch, time_daemon):
    wall = [1_700_000_000.0]
    fake_time = types.SimpleNamespace(
        time=lambda: wall[0], clock_gettime=lambda _: 30.0, CLOCK_BOOTTIME=0, CLOCK_MONOTONIC=1
    )
    monkeypatch.setattr(clock, "time", fake_time)
    for name, place in (("_TIMESYNCD", "timesyncd"), ("_NTPD", "ntpsec"), ("_CHRONY", "chrony")):
        monkeypatch.setattr(clock, name, str(tmp_path / place))
    (tmp_path / time_daemon).mkdir()
    # ntpsec says so before it has a source, and chrony never does.
    monkeypatch.setattr(clock, "_kernel_says_synced", lambda: time_daemon == "ntpsec")
    system = clock.Clock()
    assert (system.state.synced, system.expects_sync) == (False, True)
    if time_daemon != "chrony":
        (tmp_path / time_daemon).rmdir()  # it is being restarted
        assert system.expects_sync
    wall[0] += 9 * 86400
    system.refresh()
    assert (system.state.synced, system.expects_sync) == (True, False)
