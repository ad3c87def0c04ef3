"""What a check finds at one look."""

from typing import NamedTuple

from meterd.model import NOTICE, AlarmKey, Problem, ProblemKind
from meterd.readings.alarms import OFFLINE

NO_VALUE, OTHER = "alarm_no_value", "alarm_problem"
_ALARM_KINDS = {ProblemKind.PORT: OFFLINE, ProblemKind.OFFLINE: OFFLINE, ProblemKind.NO_VALUE: NO_VALUE}


class Symptom(NamedTuple):
    """A person is told once it has lasted for `delay`."""

    problem: Problem
    delay: float
    lasted: float = 0.0  # before this look, as far as the check knows
    last_seen_ms: int = 0  # of a notice that can happen again while it stands

    @property
    def key(self) -> AlarmKey:
        return alarm_key(self.problem)

    @property
    def alarm_kind(self) -> str:
        return NOTICE if self.problem.kind.is_notice else _ALARM_KINDS.get(self.problem.kind, OTHER)


def alarm_key(problem: Problem) -> AlarmKey:
    return (problem.meter, problem.point) if problem.meter and not problem.kind.is_notice else ("", problem.subject)


def cause_and_cure(message: str, usual_cure: str) -> tuple[str, str]:
    """A fault's message gives its cure after a semicolon, if it knows one."""
    cause, _, cure = message.rstrip(".").partition("; ")
    return cause, cure or usual_cure
