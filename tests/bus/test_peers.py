"""Against Modbus software that we did not write."""

import re
import subprocess

import pytest

from support.peers import pymodbus
from support.processes import METERD, QUICK_COMMITS, Daemon, free_port, meterd, wait_for
from support.sites import bus, profiled, write_config
from support.tapped_line import TappedLine

METER = """
[meter.m]
address = 1
interval = "100ms"
[meter.m.point]
volts = { table = "input", register = 0, type = "float32" }
small = { table = "input", register = 2, type = "float32" }
scaled = { table = "holding", register = 0, type = "uint16", scale = 0.1, writable = true }
count = { table = "holding", register = 1, type = "uint64" }
name = { table = "holding", register = 5, type = "text", registers = 2 }
limit = { table = "holding", register = 7, type = "float32", writable = true }
coil = { table = "coil", register = 10, writable = true }
contact = { table = "discrete", register = 9 }
missing = { table = "input", register = 900, type = "uint16" }
"""
VALUES = {
    "volts": 230.2,
    "small": -0.001,
    "scaled": 225.7,
    "count": 2**53 + 1,
    "name": "pump",
    "limit": 1.5,
    "coil": 0,
    "contact": 1,
}


def read_and_write(stack, folder, port, extra=""):
    config = write_config(folder, QUICK_COMMITS + bus(port, timeout="2s", extra=extra) + METER)
    daemon = stack.enter_context(Daemon(config))
    wait_for(lambda: len(daemon.rows("SELECT * FROM latest")) == len(VALUES))
    assert dict(daemon.rows("SELECT point, value FROM latest")) == VALUES
    assert "illegal data address" in daemon.wait_for_event("exception")
    for point, value in (("scaled", "12.3"), ("limit", "-2.25"), ("coil", "1")):
        assert f"read back as {value}" in meterd("write", "--config", config, "--yes", "m", point, value).stdout
    return daemon


@pytest.mark.parametrize("framing", ["rtu", "ascii"])
def test_a_pymodbus_server_on_a_pty(stack, tmp_path, framing):
    ours, theirs = stack.enter_context(TappedLine(2)).ports
    stack.enter_context(pymodbus(theirs, framing))
    read_and_write(stack, tmp_path, ours, f'framing = "{framing}"').stop()


@pytest.mark.parametrize(("scheme", "framing"), [("tcp", "socket"), ("rtu+tcp", "rtu")])
@pytest.mark.slow
def test_a_pymodbus_server_over_tcp_that_goes_and_returns(stack, tmp_path, scheme, framing):
    port = free_port()
    with pymodbus(port, framing):
        daemon = read_and_write(stack, tmp_path, f"{scheme}://127.0.0.1:{port}")
    assert "cannot connect" in daemon.wait_for_event("port_lost")
    with pymodbus(port, framing):
        daemon.wait_for_more(10)
        daemon.stop()


def test_mbpoll_reads_our_simulator(stack, tmp_path):
    config = write_config(tmp_path, bus() + profiled("mains", 1, "integra-1500"))
    simulator = stack.enter_context(subprocess.Popen([*METERD, "simulate", "--config", config], stdout=subprocess.PIPE))
    stack.callback(simulator.terminate)
    assert b"/dev/pts/" in simulator.stdout.readline()

    def mbpoll(*arguments):
        command = [
            "mbpoll",
            "-m",
            "rtu",
            "-1",
            "-0",
            "-B",
            "-b",
            "9600",
            "-P",
            "none",
            "-o",
            "5",
            *arguments,
            tmp_path / "line",
        ]
        return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=False).stdout

    volts = re.findall(r"\[\d\]:\s+([\d.]+)", mbpoll("-t", "3:float", "-r", "0", "-c", "3"))
    assert [float(text) for text in volts] == pytest.approx([231.4, 229.1, 232.6], abs=1)  # they wander by 0.4 %
    assert "Illegal data address" in mbpoll("-t", "3:float", "-r", "1")
    simulator.terminate()
    assert simulator.wait(20) == 0
    assert not (tmp_path / "line").is_symlink()
