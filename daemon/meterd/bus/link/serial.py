"""A serial port. Every error that pyserial and termios can raise becomes a message here."""

import asyncio
import contextlib
import errno
import fcntl
import os
import struct
import termios

import serial
import serial.rs485
from serial_asyncio import SerialTransport

from meterd.bus.link.base import DescriptorLink, LinkDown, SettingsRefused
from meterd.bus.link.ports import explain_open_failure
from meterd.config.site import Port, SerialSettings

# termios.error is not an OSError, and pyserial reports some failed ioctls as ValueError.
_PORT_ERRORS = (OSError, termios.error, ValueError)
_TIOCGRS485, _TIOCSRS485 = 0x542E, 0x542F
_PTY_MAJORS = range(136, 144)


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
