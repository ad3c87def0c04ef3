"""The order in which a scan tries serial settings and addresses: where meters leave the factory comes first."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from meterd.config.site import Bus, SerialSettings
from meterd.modbus.pdu import Table
from meterd.recognition.catalogue import Catalogue

# Changes to the line's own serial settings.
Settings = dict[str, Any]

_FIRST_ADDRESSES = 10  # installers count from 1


class Sweep(NamedTuple):
    settings: Settings
    addresses: list[int]
    table: Table = Table.HOLDING


class ScanPlan(NamedTuple):
    likely: list[Sweep]
    remaining: list[Sweep]


def _popularity(catalogue: Catalogue) -> Counter[SerialSettings]:
    return Counter(candidate.factory_serial for candidate in catalogue.candidates.values())


def _likely(catalogue: Catalogue, addresses: list[int], serial: SerialSettings | None = None) -> list[int]:
    """The first few, and the factory's: of all meters, or of those with these settings."""
    candidates = [its for its in catalogue.candidates.values() if serial in (None, its.factory_serial)]
    factory = {candidate.profile.keys.factory_address for candidate in candidates}
    return [address for place, address in enumerate(addresses) if place < _FIRST_ADDRESSES or address in factory]


def with_settings(
    catalogue: Catalogue, line: SerialSettings, addresses: list[int], choices: Sequence[Settings]
) -> ScanPlan:
    """Every address at each of the settings chosen."""
    popularity, likely = _popularity(catalogue), _likely(catalogue, addresses)
    ordered = sorted(choices, key=lambda settings: -popularity[line._replace(**settings)])
    rest = [address for address in addresses if address not in likely]
    return ScanPlan([Sweep(settings, likely) for settings in ordered], [Sweep(settings, rest) for settings in ordered])


def without_settings(catalogue: Catalogue, line: SerialSettings, addresses: list[int], fixed: Settings) -> ScanPlan:
    """Every address at the line's own settings, and the likely ones at each factory's."""
    (own,), remaining = with_settings(catalogue, line, addresses, [fixed])
    # A battery meter sleeps through the request that wakes it, and some meters ignore a function that they lack.
    sweeps, tried = [own, Sweep(fixed, addresses[:_FIRST_ADDRESSES], Table.INPUT)], {line._replace(**fixed)}
    for factory, _ in _popularity(catalogue).most_common():
        settings: Settings = {"baud": factory.baud, "parity": factory.parity, "stop_bits": factory.stop_bits, **fixed}
        if (serial := line._replace(**settings)) not in tried:
            tried.add(serial)
            sweeps.append(Sweep(settings, _likely(catalogue, addresses, factory)))
    return ScanPlan(sweeps, remaining)


def plan_scan(catalogue: Catalogue, line: Bus, addresses: list[int], choices: list[Settings]) -> ScanPlan:
    # A gateway's serial settings cannot be changed from here.
    if line.port.endpoint or choices[0].keys() & {"baud", "parity"}:
        return with_settings(catalogue, line.serial, addresses, choices)
    return without_settings(catalogue, line.serial, addresses, choices[0])
