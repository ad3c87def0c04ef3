"""Against Modbus software that we did not write."""

import re
import socket
import subprocess
import time
from pathlib import Path

import pytest

from meterd.modbus import pdu
from meterd.modbus.framing import RTU
from meterd.modbus.pdu import Table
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


@pytest.mark.parametrize(
    ("scheme", "framing"), [("udp", "socket"), pytest.param("rtu+udp", "rtu", marks=pytest.mark.slow)]
)
def test_a_pymodbus_server_over_udp(stack, tmp_path, scheme, framing):
    port = free_port()
    stack.enter_context(pymodbus(f"udp{port}", framing))
    read_and_write(stack, tmp_path, f"{scheme}://127.0.0.1:{port}").stop()


def ser2net(stack, folder, accepter, options=""):
    """A real serial gateway, with a pymodbus meter behind it. Returns its port."""
    ours, theirs = stack.enter_context(TappedLine(2)).ports
    stack.enter_context(pymodbus(theirs, "rtu"))
    port, config = free_port(), folder / "ser2net.yaml"
    config.write_text(
        f"connection: &line\n  accepter: {accepter},127.0.0.1,{port}\n"
        f"  connector: serialdev(nouucplock),{ours},9600n81,local\n  options:\n    kickolduser: false\n{options}"
    )
    gateway = stack.enter_context(subprocess.Popen(["/usr/sbin/ser2net", "-n", "-c", config, "-P", folder / "pid"]))
    stack.callback(gateway.kill)
    wait_for(lambda: f":{port:04X} 00000000:0000 0A" in Path("/proc/net/tcp").read_text())
    return port


@pytest.mark.slow
def test_through_ser2net_and_beside_another_client_of_it(stack, tmp_path):
    port = ser2net(stack, tmp_path, "tcp", "    max-connections: 2\n")
    daemon = read_and_write(stack, tmp_path, f"rtu+tcp://127.0.0.1:{port}")
    with socket.create_connection(("127.0.0.1", port)) as other:

        def ask_as_another_client():
            other.sendall(RTU.wrap(1, pdu.read(1, Table.HOLDING, 1, 3).pdu))
            time.sleep(0.3)
            return daemon.rows("SELECT detail FROM events WHERE kind = 'second_master'")

        assert "another client" in wait_for(ask_as_another_client)[0][0]
    daemon.stop()
    assert daemon.rows("SELECT DISTINCT value FROM readings WHERE point = 'volts'") == [(230.2,)]


@pytest.mark.slow
def test_read_names_a_gateway_in_telnet_mode(stack, tmp_path):
    port = ser2net(stack, tmp_path, "telnet(rfc2217),tcp")
    text = bus(f"rtu+tcp://127.0.0.1:{port}", timeout="500ms") + METER.replace("address = 1", "address = 255")
    config = write_config(tmp_path, text.replace("255", "9").replace("register = 0,", "register = 255,"))
    assert "telnet" in meterd("read", "--config", config, "m", "volts", expect=1).stdout


@pytest.mark.parametrize(("theirs", "words"), [("socket", "Modbus TCP"), ("ascii", "Modbus ASCII")])
@pytest.mark.slow
def test_read_and_scan_name_a_framing_that_the_meter_does_answer(stack, tmp_path, theirs, words):
    port = free_port()
    stack.enter_context(pymodbus(port, theirs))
    config = write_config(tmp_path, bus(f"rtu+tcp://127.0.0.1:{port}", timeout="1s") + METER)
    assert f"it answers in {words}" in meterd("read", "--config", config, "m", "volts", expect=1).stdout
    scanned = meterd("scan", "--config", config, "--addresses", "1", "--timeout", "1s", expect=1)
    assert f"it answers in {words}" in scanned.stderr


def test_a_gateway_that_dials_in_is_polled_and_no_stranger_displaces_it(stack, tmp_path):
    ours, meters = free_port(), free_port()
    stack.enter_context(pymodbus(meters, "rtu"))
    keys = 'dial_in = true\nregistration = "IMEI 8675309"'
    config = write_config(
        tmp_path, QUICK_COMMITS + bus(f"rtu+tcp://127.0.0.1:{ours}", timeout="2s", extra=keys) + METER
    )
    daemon = stack.enter_context(Daemon(config))
    assert "no gateway is connected" in daemon.wait_for_event("port_lost")

    def call(greeting):
        connection = stack.enter_context(socket.create_connection(("127.0.0.1", ours), 30))
        connection.sendall(greeting)
        return connection

    def carry_polls(gateway, count):
        with socket.create_connection(("127.0.0.1", meters), 30) as line:
            for _ in range(count):
                line.sendall(gateway.recv(300))
                gateway.sendall(line.recv(300) + b"IMEI 8675309")

    gateway = call(b"IMEI 8675309")
    carry_polls(gateway, 12)
    strangers = [call(b"") for _ in range(9)]
    assert (strangers[0].recv(9), call(b"IMEI 8675300").recv(9)) == (b"", b"")
    carry_polls(gateway, 12)
    carry_polls(call(b"IMEI 8675309"), 12)
    daemon.stop()
    assert dict(daemon.rows("SELECT point, value FROM latest")) == VALUES
    assert not daemon.rows("SELECT 1 FROM events WHERE detail LIKE '%8675309%' OR kind = 'line_noise'")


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
