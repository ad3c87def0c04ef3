"""Checks that the daemon can reach its files, and that the disk and the clock are fit to keep a history."""

import os
import shutil
from collections.abc import Iterator
from typing import Any

from meterd.config import secrets
from meterd.config.site import Site
from meterd.doctor.account import Account, unit_setting
from meterd.doctor.findings import Finding, Verdict
from meterd.health.disk import daily_growth, is_limited
from meterd.history.file import files
from meterd.history.write import clock
from meterd.history.write.retention import spare_bytes
from meterd.inputs.problems import key_path
from meterd.model import Fault

_DAYS_WORTH_A_WARNING = 365


def _given(site: Site) -> Iterator[tuple[str, Any]]:
    for name, table in site.sinks.items():
        if isinstance(table, dict):
            for option, value in table.items():
                yield key_path("sink", name, option), value
    if site.web:
        yield "web.token", site.web.token


def unreadable(site: Site, account: Account) -> Iterator[tuple[str, str]]:
    """Each file or secret that the daemon will not get, with why."""
    profiles = {meter.profile for meter in site.meters.values() if meter.profile.lower().endswith(".toml")}
    needed = {"config": site.path} | {f"profile {name}": site.path.parent / name for name in sorted(profiles)}
    for key, value in _given(site):
        source, name = secrets.source_of(value) if secrets.is_reference(value) else ("", "")
        if source == "file" or (key.endswith("_file") and isinstance(value, str)):
            needed[key] = site.path.parent / (name or value)
        elif source == "credential" and account.is_the_service:
            loaded = [*unit_setting("LoadCredential"), *unit_setting("LoadCredentialEncrypted")]
            if name not in (setting.partition(":")[0] for setting in loaded):
                yield key, f"the service is not given it; add LoadCredential={name} with `sudo systemctl edit meterd`"
        elif source == "env" and account.is_the_service and not _unit_may_set(name):
            yield key, f"the service has no variable {name}; add an EnvironmentFile= with `sudo systemctl edit meterd`"
    for subject, path in needed.items():
        if reason := account.cannot_read(path):
            yield subject, reason


def _unit_may_set(variable: str) -> bool:
    assignments = (word.strip("\"'") for word in unit_setting("Environment"))
    return bool(unit_setting("EnvironmentFile")) or any(word.startswith(f"{variable}=") for word in assignments)


def check_access(site: Site, account: Account) -> Iterator[Finding]:
    findings = [Finding(Verdict.PROBLEM, subject, reason) for subject, reason in unreadable(site, account)]
    yield from findings or [Finding(Verdict.OK, "files", f"{account.name} can read the config and its secrets")]


def check_history(site: Site, account: Account) -> Iterator[Finding]:
    path = site.history.path
    try:
        files.check_mounted(path.parent, None)
        files.inspect(path)
    except (OSError, Fault) as error:
        yield Finding(Verdict.PROBLEM, "history", str(getattr(error, "strerror", None) or error))
        return
    foreign = [
        file
        for file in (path, files.beside(path, "-wal"), files.beside(path, "-shm"))
        if not account.may(file, os.W_OK)
    ]
    if reason := account.cannot_write(path.parent):
        yield Finding(Verdict.PROBLEM, "history", reason)
    elif foreign:
        cure = f"run `sudo chown --reference={path.parent} {path}*`"
        yield Finding(Verdict.PROBLEM, "history", f"{account.name} may not write {foreign[0]}; {cure}")
    else:
        yield Finding(Verdict.OK, "history", f"{account.name} can write {path}")
    yield _check_space(site)


def _check_space(site: Site) -> Finding:
    settings = site.history
    free = shutil.disk_usage(next(folder for folder in settings.path.parents if os.path.exists(folder))).free
    daily, spare = daily_growth(site), spare_bytes(settings.path)
    text = f"{free / 1e9:.1f} GB are free, and the history grows by about {daily / 1e6:.1f} MB a day"
    if not daily or is_limited(site, spare):
        return Finding(Verdict.OK, "disk", f"{text}, until the limit in the config stops it")
    days = max(0, spare) / daily
    if days >= _DAYS_WORTH_A_WARNING:
        return Finding(Verdict.OK, "disk", f"{text}, so it lasts about {days / 365:.1f} years")
    cure = "then new readings replace the oldest. Free some space, lengthen intervals, or set max_age"
    return Finding(Verdict.WARNING if days else Verdict.PROBLEM, "disk", f"{text}, so it lasts {days:.0f} days; {cure}")


def check_clock() -> Finding:
    if clock.is_said_to_be_synced():
        return Finding(Verdict.OK, "clock", "it is set by a time server")
    cure = clock.cure_for_an_unset_clock()
    return Finding(Verdict.WARNING, "clock", f"no time server has set it, so readings may get wrong times; {cure}")
