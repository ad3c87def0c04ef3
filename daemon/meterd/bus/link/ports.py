"""What can be told of a serial port without opening it, and why it would not open."""

import contextlib
import errno
import grp
import os
from pathlib import Path

from meterd.processes import holders

BY_ID = Path("/dev/serial/by-id")
_KERNEL_CONSOLES = Path("/sys/class/tty/console/active")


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
