"""How many of a request's last polls have failed."""

from collections import deque

_POLLS = 100
_MOST_LOST, _FEW_AGAIN = 25, 20
_CLEAN_RUN = 30  # after so many good polls in a row, the fault is over
_LONGEST_RUN_COUNTED = 3  # a longer one is an outage, which is a problem of its own


class Losses:
    def __init__(self) -> None:
        self._polls: deque[bool] = deque(maxlen=_POLLS)  # True for one that was lost
        self._lost_in_a_row = self._good_in_a_row = 0
        self.lost = 0
        self.are_many = False
        self.ended_with_an_outage = False  # as when a loose wire comes off, and is then mended
        self.reason = ""

    @property
    def share(self) -> float:
        return self.lost / len(self._polls)

    @property
    def are_known_to_be_few(self) -> bool:
        return not self.are_many and (self._good_in_a_row >= _CLEAN_RUN or len(self._polls) == _POLLS)

    def made_up_for(self) -> None:
        """The reply to the last poll has come late, and gave its values after all."""
        if self._polls and self._polls[-1]:
            self._polls.pop()
            self.lost -= 1

    def record(self, failure: str | None) -> None:
        if failure is None:
            self.ended_with_an_outage |= self._lost_in_a_row > _LONGEST_RUN_COUNTED
            self._lost_in_a_row, self._good_in_a_row = 0, self._good_in_a_row + 1
        else:
            self.ended_with_an_outage = False
            self._lost_in_a_row, self._good_in_a_row, self.reason = self._lost_in_a_row + 1, 0, failure
        if self._lost_in_a_row > _LONGEST_RUN_COUNTED:
            return
        self.lost += (failure is not None) - (len(self._polls) == _POLLS and self._polls[0])
        self._polls.append(failure is not None)
        if self.are_many and self._good_in_a_row >= _CLEAN_RUN:
            self._polls, self.lost = deque([False] * _CLEAN_RUN, maxlen=_POLLS), 0
        self.are_many = self.lost > (_FEW_AGAIN if self.are_many else _MOST_LOST)
