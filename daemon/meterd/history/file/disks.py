"""Tells a folder on its disk from the bare mount point that is left when the disk has gone."""

import contextlib
import errno
import os
import re
from pathlib import Path

_FSTAB = Path("/etc/fstab")
_MOUNTS = Path("/proc/self/mountinfo")


def _unescaped(field: str) -> Path:
    return Path(re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), field))


def mount_point(path: Path) -> Path:
    """By device, so that a folder which a sandbox has bound onto itself does not count."""
    path = Path(os.path.realpath(path))
    return next(folder for folder in (path, *path.parents) if os.path.ismount(folder))


def _listed_in_fstab() -> list[Path]:
    with contextlib.suppress(OSError):
        entries = [line.split() for line in _FSTAB.read_text(errors="replace").splitlines()]
        return [
            _unescaped(fields[1])
            for fields in entries
            if len(fields) > 3 and not fields[0].startswith("#") and "bind" not in fields[3].split(",")
        ]
    return []


def check_mounted(folder: Path, last_seen_on: Path | None) -> None:
    """OSError if the folder belongs on a disk that is not there: the one it was last seen on, or one in fstab."""
    real = Path(os.path.realpath(folder))
    for expected in filter(None, (last_seen_on, *_listed_in_fstab())):
        if expected.is_absolute() and real.is_relative_to(expected) and not os.path.ismount(expected):
            raise OSError(errno.ENOMEDIUM, f"no disk is mounted at {expected}")


def is_sandboxed(folder: Path) -> bool:
    """Whether this process may only read there, although the disk itself can be written."""
    real, found = Path(os.path.realpath(folder)), (Path("/"), False)
    with contextlib.suppress(OSError):
        for line in _MOUNTS.read_text(errors="replace").splitlines():
            own, _, of_the_disk = line.partition(" - ")
            place = _unescaped(own.split()[4])
            if real.is_relative_to(place) and place.is_relative_to(found[0]):
                found = place, own.split()[5].startswith("ro") and of_the_disk.split()[-1].startswith("rw")
    return found[1]


def sandbox_cure(folder: Path) -> str:
    return (
        f"the service may not write in {folder}. Run `sudo systemctl edit meterd`, add the two lines [Service] and "
        f"ReadWritePaths=-{folder}, make sure that the user meterd owns that folder, and restart the service"
    )
