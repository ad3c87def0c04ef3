"""Replies that meters still owe.

RTU has no transaction id. After a request goes unanswered its reply may yet come, and would pass for the
reply to any request of the same shape. So such requests wait until the reply is seen or given up on.
"""

from dataclasses import dataclass

from meterd.modbus.pdu import Request
from meterd.modbus.replies import Shape, confusable


@dataclass(slots=True, eq=False)
class Debt:
    request: Request
    shapes: list[Shape]
    until: float


class Debts:
    def __init__(self) -> None:
        self._debts: list[Debt] = []

    def __bool__(self) -> bool:
        return bool(self._debts)

    @property
    def last_expiry(self) -> float:
        return max((debt.until for debt in self._debts), default=0.0)

    def add(self, debt: Debt) -> None:
        self._debts.append(debt)

    def expire(self, now: float) -> None:
        if self._debts:
            self._debts = [debt for debt in self._debts if debt.until > now]

    def owed_by(self, address: int) -> bool:
        return any(debt.request.address == address for debt in self._debts)

    def shapes(self) -> list[Shape]:
        return [shape for debt in self._debts for shape in debt.shapes]

    def claimants(self, shape: Shape) -> set[Request]:
        """The unanswered requests that a frame of this shape could answer."""
        return {debt.request for debt in self._debts if shape in debt.shapes}

    def settle(self, shape: Shape) -> None:
        """Strikes off the oldest debt that the frame answers, unless it could answer different requests."""
        if len(self.claimants(shape)) == 1:
            self._debts.remove(next(debt for debt in self._debts if shape in debt.shapes))

    def blocking(self, request: Request, shapes: list[Shape], *, may_repeat: bool) -> float:
        """Until when the request must wait. A repeat can only be mistaken for itself."""
        return max(
            (
                debt.until
                for debt in self._debts
                if not (may_repeat and debt.request == request) and confusable(debt.shapes, shapes)
            ),
            default=0.0,
        )
