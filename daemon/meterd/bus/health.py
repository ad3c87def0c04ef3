"""What is known of one meter's well-being."""

from collections import Counter, deque
from dataclasses import dataclass, field

from meterd.bus.line import Outcome
from meterd.modbus.pdu import ExceptionCode
from meterd.modbus.replies import Cause

_FAILURES_TO_OFFLINE = 3
_FIRST_PROBE_WAIT = 1.0
_LONGEST_PROBE_WAIT = 30.0
# With these, a gateway speaks for a meter that does not.
_GATEWAY_EXCEPTIONS = (ExceptionCode.GATEWAY_PATH_UNAVAILABLE, ExceptionCode.GATEWAY_TARGET_FAILED_TO_RESPOND)


def is_answer(outcome: Outcome) -> bool:
    """Whether the meter itself was heard, if only to refuse."""
    return outcome.data is not None or outcome.exception not in (None, *_GATEWAY_EXCEPTIONS)


@dataclass(slots=True, eq=False)
class Health:
    online: bool | None = None
    polls: int = 0
    faults: Counter[Cause] = field(default_factory=Counter)
    last_fault: str = ""
    response_times: deque[float] = field(default_factory=lambda: deque(maxlen=64))
    failures_in_a_row: int = 0
    probe_at: float = 0.0
    probe_wait: float = _FIRST_PROBE_WAIT
    probe_is_free: bool = False  # its next probe does not wait for the others' share of the line

    def record(self, outcome: Outcome, *, is_telling: bool = True) -> None:
        self.polls += 1
        if outcome.cause:
            self.faults[outcome.cause] += 1
            self.last_fault = outcome.detail
        self.probe_is_free = False
        if is_answer(outcome):
            self.online, self.failures_in_a_row = True, 0
            self.probe_wait = _FIRST_PROBE_WAIT
            self.response_times.append(outcome.response_time or 0.0)
            return
        self.failures_in_a_row += is_telling
        if self.online is False or self.failures_in_a_row >= _FAILURES_TO_OFFLINE:
            self.online, self.probe_at = False, outcome.at + self.probe_wait
            self.probe_wait = min(2 * self.probe_wait, _LONGEST_PROBE_WAIT)

    def cut_off(self, reason: str) -> None:
        """The port is gone, so the meter deserves a probe as soon as it is back."""
        self.online, self.last_fault = False, reason
        self.probe_at, self.probe_wait, self.probe_is_free = 0.0, _FIRST_PROBE_WAIT, True

    def response_ms(self) -> dict[str, float] | None:
        """Over the last replies, from the end of a request to the start of its reply."""
        times = sorted(1000 * seconds for seconds in self.response_times)
        if not times:
            return None
        figures = {"min": times[0], "median": times[len(times) // 2], "max": times[-1]}
        return {name: round(value, 1) for name, value in figures.items()}
