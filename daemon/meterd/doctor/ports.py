"""Checks on a bus's port. A serial port is never opened, since that alone can switch a line's direction."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Iterator
from pathlib import Path

from meterd.bus.link import serial
from meterd.config.site import Bus, Endpoint
from meterd.doctor.account import Account
from meterd.doctor.findings import Finding, Verdict
from meterd.processes import holders

_TTYS = Path("/sys/class/tty")
_MINI_UART_DRIVER = "bcm2835-aux-uart"
_DEBUG_UART_OF_A_PI_5 = "ttyAMA10"
_LONGEST_GOOD_LATENCY_MS = 2


def check_port(bus: Bus, account: Account, daemon_pid: int | None) -> Iterator[Finding]:
    subject, port = f"bus {bus.name}", bus.port.name
    if bus.port.callers or bus.port.is_udp:
        yield Finding(Verdict.OK, subject, f"{port} shows nothing until it is polled; `meterd status` tells of it")
        return
    if bus.port.endpoint:
        yield _check_endpoint(subject, bus.port.endpoint, daemon_pid)
        return
    if not os.path.exists(port):
        yield Finding(Verdict.PROBLEM, subject, serial.explain_open_failure(port, OSError(errno.ENOENT, "")))
        return
    findings = [Finding(verdict, subject, text) for verdict, text in _troubles(bus, account, daemon_pid)]
    is_ours = any(holder.pid == daemon_pid for holder in holders(port))
    yield from findings or [
        Finding(Verdict.OK, subject, f"{port} is there, and {'meterd has it' if is_ours else 'free'}")
    ]


def _check_endpoint(subject: str, endpoint: Endpoint, daemon_pid: int | None) -> Finding:
    if daemon_pid:  # many gateways take one connection, and drop the old one for a new
        return Finding(Verdict.OK, subject, f"{endpoint} is left to the running daemon; `meterd status` tells of it")
    try:
        socket.create_connection(endpoint, 5).close()
    except OSError as error:
        cure = "check the gateway's power, address and port"
        return Finding(Verdict.PROBLEM, subject, f"cannot connect to {endpoint}: {error.strerror or error}; {cure}")
    return Finding(Verdict.OK, subject, f"{endpoint} takes connections")


def _troubles(bus: Bus, account: Account, daemon_pid: int | None) -> Iterator[tuple[Verdict, str]]:
    port, name = bus.port.name, serial.device_name(bus.port.name)
    others = "; ".join(str(holder) for holder in holders(port) if holder.pid != daemon_pid)
    if not stat.S_ISCHR(os.stat(port).st_mode):
        yield Verdict.PROBLEM, f"{port} is not a serial device; correct `port`"
    elif console := serial.console_on(port):
        yield Verdict.PROBLEM, console
    elif not account.may(Path(port), os.R_OK | os.W_OK):
        yield Verdict.PROBLEM, serial.explain_open_failure(port, OSError(errno.EACCES, ""))
    elif others and name.isdecimal():  # a pty
        yield Verdict.WARNING, f"{port} is open in another program ({others}); stop it, unless that is the simulator"
    elif others:
        yield Verdict.PROBLEM, f"{port} is open in another program ({others}); stop it"
    if serial.is_kernel_console(port):
        yield (
            Verdict.PROBLEM,
            f"the kernel prints its messages on {port}; remove its console= from cmdline.txt, and reboot",
        )
    if name == _DEBUG_UART_OF_A_PI_5:
        cure = 'add dtparam=uart0=on to /boot/firmware/config.txt, reboot, and set port = "/dev/ttyAMA0"'
        yield Verdict.WARNING, f"{port} is the small debug connector of a Pi 5, not the pins that a HAT uses; {cure}"
    if _MINI_UART_DRIVER in _drivers(name):
        needy = [
            m.name
            for m in bus.meters
            if m.access.serial and (m.access.serial.parity, m.access.serial.stop_bits) != ("none", 1)
        ]
        lack = f", which {', '.join(needy)} needs" if needy else ""
        cure = "add dtoverlay=disable-bt to /boot/firmware/config.txt, and reboot"
        text = f"{port} is the Pi's mini UART. It has no parity and no second stop bit{lack}; {cure}"
        yield Verdict.PROBLEM if needy else Verdict.WARNING, text
    if Path(port).name.startswith(("ttyUSB", "ttyACM")):
        stable = next((str(link) for link in serial.adapters() if serial.device_name(str(link)) == name), None)
        cure = f'set port = "{stable}"' if stable else "use its name in /dev/serial/by-path"
        yield Verdict.WARNING, f"the name {port} can change when the adapter is replugged; {cure}"
    with contextlib.suppress(OSError, ValueError):
        timer = _TTYS / name / "device/latency_timer"
        # meterd asks for low latency as it opens the port, so only then does a long one mean anything.
        if (latency := int(timer.read_text())) > _LONGEST_GOOD_LATENCY_MS and daemon_pid:
            yield Verdict.WARNING, f"the adapter holds bytes for up to {latency} ms; run `echo 1 | sudo tee {timer}`"
        elif latency > _LONGEST_GOOD_LATENCY_MS:
            yield Verdict.OK, f"the adapter's latency is {latency} ms, and meterd lowers it when it opens the port"


def _drivers(name: str) -> list[str]:
    """Those of the device and its parents, as newer kernels put two layers in between."""
    device = Path(os.path.realpath(_TTYS / name / "device"))
    return [Path(os.path.realpath(place / "driver")).name for place in (device, *device.parents[:2])]
