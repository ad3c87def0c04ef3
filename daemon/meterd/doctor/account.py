"""Who will run the daemon, and what that user can reach: by the files' permissions, and within systemd's sandbox."""

import contextlib
import grp
import os
import pwd
from pathlib import Path
from typing import NamedTuple

from meterd.config import SYSTEM_CONFIG
from meterd.history.file.files import sandbox_cure

SERVICE_USER = "meterd"
_STATE = Path("/var/lib/meterd")
_HIDDEN = tuple(map(Path, ("/home", "/root", "/run/user", "/tmp", "/var/tmp")))


def unit_text() -> str:
    """The unit with its drop-ins."""
    units = Path("/etc/systemd/system")
    texts = []
    for path in (units / "meterd.service", *sorted(units.glob("meterd.service.d/*.conf"))):
        with contextlib.suppress(OSError):
            texts.append(path.read_text(errors="replace"))
    return "\n".join(texts)


def unit_setting(name: str) -> list[str]:
    lines = (line.partition("=") for line in unit_text().splitlines())
    return [word for key, _, value in lines if key.strip() == name for word in value.split()]


class Account(NamedTuple):
    """`writable` is None outside the sandbox."""

    name: str
    uid: int
    gids: frozenset[int]
    writable: tuple[Path, ...] | None = None

    @classmethod
    def running(cls, config: Path) -> "Account":
        """The service for its own config, if it is installed, and else whoever is asking."""
        with contextlib.suppress(KeyError):
            if config.absolute() == SYSTEM_CONFIG:
                user = pwd.getpwnam(SERVICE_USER)
                groups = [group for group in grp.getgrall() if group.gr_name in unit_setting("SupplementaryGroups")]
                gids = {*os.getgrouplist(user.pw_name, user.pw_gid), *(group.gr_gid for group in groups)}
                writable = (_STATE, *(Path(word.lstrip("-+")) for word in unit_setting("ReadWritePaths")))
                return cls(f"the service's user {SERVICE_USER}", user.pw_uid, frozenset(gids), writable)
        return cls("your user", os.geteuid(), frozenset({os.getegid(), *os.getgroups()}))

    @property
    def is_the_service(self) -> bool:
        return self.writable is not None

    def may(self, path: Path, mode: int) -> bool:
        """`mode` is as for os.access. True also where we cannot look, so that nothing is made up."""
        try:
            found = path.stat()
        except OSError:
            return True
        shift = 6 if found.st_uid == self.uid else 3 if found.st_gid in self.gids else 0
        return self.uid == 0 or found.st_mode >> shift & mode == mode

    def cannot_read(self, path: Path) -> str | None:
        """Why not, with the cure."""
        path = Path(os.path.realpath(path))
        if self.is_the_service and (hidden := next((place for place in _HIDDEN if path.is_relative_to(place)), None)):
            return f"{path} is hidden from the service, as all of {hidden} is; move it, for instance to /etc/meterd"
        if closed := next((folder for folder in reversed(path.parents) if not self.may(folder, os.X_OK)), None):
            return f"{self.name} may not enter {closed}; run `sudo chmod o+x {closed}`"
        if not self.may(path, os.R_OK):
            return (
                f"{self.name} may not read {path}; run `sudo chgrp {SERVICE_USER} {path}` and `sudo chmod 640 {path}`"
            )
        return None

    def cannot_write(self, folder: Path) -> str | None:
        folder = Path(os.path.realpath(folder))
        if reason := self.cannot_read(folder):
            return reason
        if self.writable is not None and not any(folder.is_relative_to(place) for place in self.writable):
            return sandbox_cure(folder)
        present = next(place for place in (folder, *folder.parents) if os.path.exists(place))
        if not present.is_dir():
            return f"{present} is not a folder; correct the path"
        if not self.may(present, os.W_OK | os.X_OK):
            owner = SERVICE_USER if self.is_the_service else "$USER"
            return f"{self.name} may not write in {present}; run `sudo install -d -o {owner} {folder}`"
        if os.statvfs(present).f_flag & os.ST_RDONLY:
            return f"{present} is on a read-only disk; check it with fsck, and mount it for writing"
        return None
