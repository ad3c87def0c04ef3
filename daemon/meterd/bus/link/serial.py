"""A serial port, and what can be told of one without opening it.

Every error that pyserial and termios can raise becomes a message here.
"""

import asyncio
import contextlib
import errno
import fcntl
import grp
import os
import re
import struct
import termios
from pathlib import Path

import serial
import serial.rs485
from serial_asyncio import SerialTransport

from meterd.bus.link.base import DescriptorLink, LinkDown, SettingsRefused
from meterd.config.site import Port, SerialSettings
from meterd.processes import holders

# termios.error is not an OSError, and pyserial reports some failed ioctls as ValueError.
_PORT_ERRORS = (OSError, termios.error, ValueError)
_TIOCGRS485, _TIOCSRS485 = 0x542E, 0x542F
_PTY_MAJORS = range(136, 144)

BY_ID = Path("/dev/serial/by-id")
_KERNEL_CONSOLES = Path("/sys/class/tty/console/active")


class SerialLink(DescriptorLink, asyncio.Protocol):
    def __init__(self, port: Port, settings: SerialSettings) -> None:
        super().__init__()
        self._port, self._settings = port, settings
        self._applied: SerialSettings | None = None
        self._is_pty = self._set_rs485_mode = False
        self._serial = serial.Serial()
        self._transport: SerialTransport | None = None

    async def open(self) -> None:
        device = self._serial = serial.Serial(baudrate=self._settings.baud, exclusive=True)
        try:
            device.port = self._port.name
            device.open()
            self._is_pty = is_pty(device.fileno())
            if not self._is_pty:
                self._prepare_hardware()
            self._transport = SerialTransport(asyncio.get_running_loop(), self, device)
        except _PORT_ERRORS as error:
            device.close()
            raise LinkDown(explain_open_failure(self._port.name, error)) from None
        self._applied = None
        self._opened(device.fileno())
        await asyncio.sleep(0)  # the transport starts to read on the loop's next turn

    def _prepare_hardware(self) -> None:
        device, self._set_rs485_mode = self._serial, False
        # Keeps out programs that ignore the lock. On a pty it would outlive a crash of ours.
        fcntl.ioctl(device.fileno(), termios.TIOCEXCL)
        with contextlib.suppress(*_PORT_ERRORS):
            device.set_low_latency_mode(True)
        if self._port.rs485 and not _is_in_rs485_mode(device.fileno()):
            try:
                device.rs485_mode = serial.rs485.RS485Settings()
                self._set_rs485_mode = True
            except _PORT_ERRORS:
                device.close()
                raise LinkDown(
                    f"{self._port.name} has no kernel RS485 mode; remove `rs485 = true`, which only HATs that "
                    "switch direction with RTS need"
                ) from None

    def configure(self, settings: SerialSettings) -> None:
        if settings == self._applied:
            return
        self._check()
        self._applied = None
        # A pty refuses parity and short characters. Timing still counts them.
        wanted = settings._replace(parity="none", data_bits=8) if self._is_pty else settings
        try:
            self._apply(wanted)
            has_parity = termios.tcgetattr(self._fd)[2] & termios.PARENB
            accepted = bool(has_parity) == (wanted.parity != "none")
        except _PORT_ERRORS as error:
            if os.strerror(errno.EIO) in str(error):
                self._failed("the device went away")
                self._check()
            accepted = False
        if accepted:
            self._applied = settings
            return
        # pyserial keeps a refused value and would offer it again with every later change.
        for key, value in (("parity", "N"), ("bytesize", 8), ("baudrate", 9600)):
            with contextlib.suppress(*_PORT_ERRORS):
                setattr(self._serial, key, value)
        raise SettingsRefused(
            f"{self._port.name} cannot do {settings}. The Raspberry Pi's mini UART (ttyS0) has no parity: add "
            "dtoverlay=disable-bt to config.txt to get the full UART, or set the meter to no parity"
        )

    def _apply(self, settings: SerialSettings) -> None:
        self._serial.apply_settings(
            {
                "baudrate": settings.baud,
                "bytesize": settings.data_bits,
                "parity": settings.parity[0].upper(),
                "stopbits": settings.stop_bits,
            }
        )

    def data_received(self, data: bytes) -> None:
        self._received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._failed("the device went away")

    def _listen(self, on: bool) -> None:
        if self._transport:
            (self._transport.resume_reading if on else self._transport.pause_reading)()

    def _lost_message(self, reason: str) -> str:
        return f"lost {self._port.name}: {reason}. Is the adapter plugged in?"

    async def close(self) -> None:
        await super().close()
        transport, self._transport = self._transport, None
        if transport is None:
            return
        if not transport.is_closing():
            if self._set_rs485_mode:  # the kernel would keep it, also for a config that no longer asks for it
                with contextlib.suppress(*_PORT_ERRORS):
                    fcntl.ioctl(self._fd, _TIOCSRS485, bytes(32))
            # The transport drains the port on the loop as it closes; stalled output would hang it there.
            with contextlib.suppress(*_PORT_ERRORS):
                if self._serial.out_waiting:
                    self._serial.reset_output_buffer()
            transport.close()
        await asyncio.sleep(0)


def _is_in_rs485_mode(fd: int) -> bool:
    """If a device tree has turned it on, its RTS polarity must stand."""
    with contextlib.suppress(OSError):
        return bool(struct.unpack_from("I", fcntl.ioctl(fd, _TIOCGRS485, bytes(32)))[0] & 1)
    return False


def is_pty(fd: int) -> bool:
    return os.major(os.fstat(fd).st_rdev) in _PTY_MAJORS


def device_name(port: str) -> str:
    """As the kernel calls it, such as ttyUSB0."""
    return Path(os.path.realpath(port)).name


def adapters() -> list[Path]:
    # udev removes a link a moment after its device has gone.
    return sorted(link for link in BY_ID.glob("*") if link.exists())


def _group(port: str) -> str | None:
    with contextlib.suppress(OSError, KeyError):
        return grp.getgrgid(gid).gr_name if (gid := os.stat(port).st_gid) else None
    return None


def console_on(port: str) -> str | None:
    """The cure, if a login console has the port. It hands the device to the group tty, which may not read it."""
    name = device_name(port)
    has_getty = any("getty" in holder.name or holder.name == "login" for holder in holders(port))
    if not (has_getty or (_group(port) == "tty" and not name.isdecimal())):
        return None
    return (
        f"{port} belongs to a login console. Run `sudo systemctl mask --now serial-getty@{name}` (on a Pi: "
        f"raspi-config, Serial Port, login shell no), and then `sudo udevadm trigger --action=add /dev/{name}` to give "
        "the port back to the group dialout"
    )


def is_kernel_console(port: str) -> bool:
    with contextlib.suppress(OSError):
        return device_name(port) in _KERNEL_CONSOLES.read_text().split()
    return False


def explain_open_failure(name: str, error: BaseException) -> str:
    code = getattr(error, "errno", None)
    if code == errno.ENOENT and re.fullmatch(r"ttyAMA\d+|ttyS0|serial[01]", Path(name).name):
        return (
            f"{name} does not exist; it is a built-in UART, which must be switched on. On a Pi, add enable_uart=1 to "
            "/boot/firmware/config.txt (on a Pi 5, dtparam=uart0=on), and reboot"
        )
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
        present = ", ".join(str(link) for link in adapters() if str(link) != name)
        others = f"Adapters present: {present}" if present else f"No USB adapter is in {BY_ID}"
        return f"{name} does not exist; plug the adapter in or correct `port`. {others}"
    if code in (errno.EACCES, errno.EPERM, errno.EAGAIN, errno.EBUSY) and (console := console_on(name)):
        return console
    if code in (errno.EACCES, errno.EPERM):
        return (
            f"no permission to open {name}; run `sudo usermod -aG {_group(name) or 'dialout'} USER`, then log in again"
        )
    if code in (errno.EAGAIN, errno.EBUSY):
        users = "; ".join(map(str, holders(name)))
        return (
            f"{name} is in use by another program{f' ({users})' if users else ''}; stop it. `sudo fuser -v {name}` "
            "names it: often another meterd, ModemManager or a serial console"
        )
    return f"{name} cannot be opened as a serial port ({error}); check `port`"
