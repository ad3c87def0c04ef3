"""The last reply to each read on a line, so that a read which they cover need not use the line again."""

from collections import defaultdict

from meterd.bus.protocol.outcome import Outcome
from meterd.modbus.pdu import Request

_MOST_FOR_A_METER = 128


class RecentReplies:
    def __init__(self) -> None:
        self._by_address: defaultdict[int, dict[Request, Outcome]] = defaultdict(dict)  # the newest last

    def record(self, request: Request, outcome: Outcome) -> None:
        replies = self._by_address[request.address]
        if not request.is_read:
            self.changed(request)
            return
        replies.pop(request, None)
        if outcome.data is not None:
            replies[request] = outcome
            if len(replies) > _MOST_FOR_A_METER:
                del replies[next(iter(replies))]

    def changed(self, request: Request) -> None:
        """A write may change any register of its meter, and a broadcast any of every meter."""
        if request.is_write and request.address:
            self._by_address.pop(request.address, None)
        elif request.is_write:
            self._by_address.clear()

    def has_answered(self, request: Request) -> bool:
        return request in self._by_address[request.address]

    def covering(self, request: Request, since: float, *, exactly: bool = False) -> bytes | None:
        """The newest data for this read, if it is from `since` or later."""
        for earlier, outcome in reversed(self._by_address[request.address].items()):
            if outcome.at < since or outcome.data is None:
                break
            if earlier == request:
                return outcome.data
            if not exactly and (part := _part(request, earlier, outcome.data)) is not None:
                return part
        return None


def _part(wanted: Request, whole: Request, data: bytes) -> bytes | None:
    table, offset, count = wanted.table, wanted.span.start - whole.span.start, len(wanted.span)
    is_standard = all(read.data_size == table.data_size(len(read.span)) for read in (wanted, whole))
    if table is not whole.table or not is_standard or offset < 0 or offset + count > len(whole.span):
        return None
    return table.cut(data, offset, count)
