"""What another master has asked of whom, and the config that would store the answers."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from meterd.bus.protocol.sniffer import Answered, Asked, BusEvent
from meterd.commissioning.scan import in_words
from meterd.config.site import Bus
from meterd.inputs.durations import show_duration
from meterd.modbus.framing import ASCII
from meterd.modbus.pdu import Request
from meterd.profiles.library import builtin_names, loaded
from meterd.recognition.catalogue import Catalogue, Certainty, Recognition
from meterd.recognition.seen import Read, Seen

_MOST_REQUESTS = 2000


def describe_request(request: Request) -> str:
    if not (request.is_read or request.is_write):
        return f"function {request.function}"
    first, last = request.span[0], request.span[-1]
    return f"{'read' if request.is_read else 'write'} {request.table} {first}" + (f"-{last}" if last > first else "")


@dataclass(slots=True)
class _Tally:
    first_at: float
    last_at: float
    asked: int = 0
    answered: int = 0

    @property
    def period(self) -> float | None:
        return (self.last_at - self.first_at) / (self.asked - 1) if self.asked > 1 else None


class Survey:
    def __init__(self) -> None:
        self._tallies: dict[tuple[int, str], _Tally] = {}
        self._seen: defaultdict[int, Seen] = defaultdict(Seen)

    @property
    def is_empty(self) -> bool:
        return not self._tallies

    def add(self, event: BusEvent) -> None:
        if isinstance(event, Asked) and len(self._tallies) < _MOST_REQUESTS:
            key = (event.request.address, describe_request(event.request))
            tally = self._tallies.setdefault(key, _Tally(event.at, event.at))
            tally.asked, tally.last_at = tally.asked + 1, event.at
        elif isinstance(event, Answered) and event.outcome.data is not None:
            request = event.request
            if (key := (request.address, describe_request(request))) in self._tallies:
                self._tallies[key].answered += 1
                if request.is_read:
                    read = Read(request.table, request.span.start, len(request.span), request.data_size)
                    self._seen[request.address].add(read, event.outcome.data)

    def requests(self) -> Sequence[Sequence[str]]:
        """A table, with its heading."""
        return [("address", "request", "asked", "answered", "every")] + [
            (
                str(address),
                what,
                str(tally.asked),
                str(tally.answered),
                show_duration(round(tally.period, 2)) if tally.period else "",
            )
            for (address, what), tally in sorted(self._tallies.items())
        ]

    def config(self, bus: Bus, *, is_parity_known: bool) -> str:
        lines = list(_bus_table(bus, is_parity_known))
        catalogue = Catalogue(map(loaded, builtin_names()))
        for address, seen in sorted(self._seen.items()):
            seen.serial = bus.serial
            lines += ["", *_meter_table(address, seen, catalogue, catalogue.recognise(seen))]
        return "\n".join(lines)


def _bus_table(bus: Bus, is_parity_known: bool) -> Iterator[str]:
    keys = {"port": bus.port.name, "listen_only": True, **bus.serial._asdict()}
    keys |= {"framing": "ascii" if bus.port.framing is ASCII else None, "rs485": bus.port.rs485}
    yield f"[bus.{json.dumps(bus.name, ensure_ascii=False) if bus.name else 'rs485'}]"
    for key, value in keys.items():
        is_a_guess = key == "parity" and not is_parity_known
        if value and (key, value) != ("data_bits", 8):
            note = "  # enough to listen with; the line's own may differ" if is_a_guess else ""
            yield f"{key} = {json.dumps(value, ensure_ascii=False)}{note}"


def _meter_table(address: int, seen: Seen, catalogue: Catalogue, recognition: Recognition) -> Iterator[str]:
    yield f"[meter.meter_{address}]  # {in_words(recognition)}"
    yield f"address = {address}"
    if address > 247:
        yield f"max_address = {address}"
    if recognition.profiles and (points := catalogue.candidates[recognition.profiles[0]].points_in(seen)):
        note = "" if recognition.certainty is Certainty.SURE else "  # compare with the meter's label"
        yield f'profile = "{recognition.profiles[0]}"{note}'
        yield f"points = {json.dumps(points, ensure_ascii=False)}"
        return
    yield "# The first register of each read. Take the types, scales and other registers from the meter's manual."
    for table, start in sorted({(read.table, read.start) for read in seen.replies}):
        kind = "" if table.holds_bits else ', type = "uint16"'
        yield f'point.raw_{table}_{start} = {{ table = "{table}", register = {start}{kind} }}'
