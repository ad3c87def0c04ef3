"""How far each sink has got. It lives on the daemon's loop; couriers are sent copies, and send receipts back."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple


class Position(NamedTuple):
    """A place in commit order: the next reading and the next event."""

    seq: int = 1
    event: int = 1


class Cursor(NamedTuple):
    """A position means something only in the file that it came from, so each file that is opened has a number."""

    file: int
    position: Position


class Cursors:
    def __init__(self) -> None:
        self.end = Position()
        self.positions: dict[str, Position] = {}
        self._from_beginning: Mapping[str, bool] = {}
        self._known: dict[str, Position] | None = None  # with the sinks that have left the config
        self._file = 0

    def set_sinks(self, from_beginning: Mapping[str, bool]) -> None:
        """For each sink, whether it starts at the beginning if it is new."""
        self._from_beginning = from_beginning
        if self._known is not None:
            self._known |= self.positions
            self.positions = {
                name: min(self._known.get(name, Position() if beginning else self.end), self.end)
                for name, beginning in from_beginning.items()
            }

    def file_opened(self, stored: Mapping[str, Position], end: Position, *, is_another: bool) -> None:
        if is_another:
            self._file += 1
            self.positions = {}
        self._known, self.end = dict(stored), end
        self.set_sinks(self._from_beginning)

    def of(self, sink: str) -> Cursor | None:
        """None until the history has been opened."""
        return Cursor(self._file, self.positions[sink]) if sink in self.positions else None

    def backlog(self, sink: str) -> int:
        return max(0, self.end.seq - self.positions.get(sink, self.end).seq)

    def acknowledge(self, sink: str, cursor: Cursor) -> None:
        if cursor.file == self._file and sink in self.positions:
            self.positions[sink] = Position(*map(max, self.positions[sink], cursor.position))

    def skip_to(self, first_seq: int) -> Iterator[tuple[str, int]]:
        """Moves past readings that have been pruned, and yields each sink that missed some, with how many."""
        for sink, position in self.positions.items():
            if position.seq < first_seq:
                self.positions[sink] = position._replace(seq=first_seq)
                # A new sink that starts at the beginning has missed nothing that was meant for it.
                if self._known is not None and sink in self._known:
                    yield sink, first_seq - position.seq
        if self._known is not None:
            self._known |= self.positions
