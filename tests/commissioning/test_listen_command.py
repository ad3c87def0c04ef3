"""meterd listen, on a pty that garbles what it carries unless the listener has set the line's baud rate."""

import contextlib
import os
import signal
import struct
import subprocess
import termios
import threading
import tty

from meterd.config.load import load_site
from meterd.modbus import pdu
from meterd.modbus.framing import RTU
from meterd.modbus.pdu import Table
from support.processes import METERD, meterd
from support.sites import write_config

# A single-phase meter at Eastron's addresses: 230 V and 5 A, at a power factor of 0.9 and 50 Hz.
EASTRON = {0: 230.0, 6: 5.0, 12: 1035.0, 18: 1150.0, 24: 501.3, 30: 0.9, 70: 50.0, 72: 812.4, 74: 0.0}


def exchange(address, table, start, data):
    request = pdu.read(address, table, start, len(data) // 2)
    return RTU.wrap(address, request.pdu) + RTU.wrap(address, bytes([table.function, len(data)]) + data)


ROUND = b"".join(
    (
        exchange(1, Table.INPUT, 0, b"".join(struct.pack(">f", EASTRON.get(n, 0)) for n in range(0, 76, 2))),
        exchange(7, Table.HOLDING, 44000, b"\x12\x34"),
        2 * RTU.wrap(7, bytes.fromhex("06 0005 0001")),
        RTU.wrap(9, pdu.read(9, Table.COIL, 0, 8).pdu),
    )
)


@contextlib.contextmanager
def busy_line(speed):
    near, far = os.openpty()
    tty.setraw(far)
    os.set_blocking(near, False)
    stop = threading.Event()

    def talk():
        while not stop.wait(0.05):
            is_understood = termios.tcgetattr(far)[5] == speed
            with contextlib.suppress(BlockingIOError):
                os.write(near, ROUND if is_understood else bytes(byte ^ 0x66 for byte in ROUND))

    (thread := threading.Thread(target=talk)).start()
    try:
        yield os.ttyname(far)
        with contextlib.suppress(BlockingIOError):
            raise AssertionError(f"it sent {os.read(near, 99)}")
    finally:
        stop.set()
        thread.join()
        os.close(near)
        os.close(far)


def test_it_finds_the_baud_rate_shows_the_traffic_and_ends_with_a_config_that_loads(tmp_path):
    with (
        busy_line(termios.B38400) as port,
        subprocess.Popen([*METERD, "listen", "--port", port], stdout=subprocess.PIPE, text=True) as listening,
    ):
        traffic = "".join(listening.stdout.readline() for _ in range(24))
        listening.send_signal(signal.SIGINT)
        rest = listening.stdout.read()
    assert listening.returncode == 0
    for words in ("to   1    read input 0-75", "from 7    1234", "write holding 5: 0001", "got no reply"):
        assert words in traffic
    summary = rest[rest.index("# What the other master asked") :]
    assert "read coil 0-7" in summary
    site = load_site(write_config(tmp_path, summary))
    (line,) = site.buses.values()
    assert (line.port.listen_only, line.serial.baud) == (True, 38400)
    known, unknown = site.meters.values()
    assert "eastron-sdm" in summary.partition("[meter.meter_1]")[2].splitlines()[0]
    assert {point.spec.register for point in known.stored_points} >= {0, 6, 12, 70, 72}
    assert [point.spec.register for point in unknown.stored_points] == [44000]


def test_a_line_that_is_never_understood_is_explained():
    with busy_line(termios.B300) as port:
        done = meterd("listen", "--port", port, "--baud", "9600", "--duration", "2s", expect=1)
    assert "but no request" in done.stderr
