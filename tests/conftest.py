import contextlib

import pytest

from meterd.service import logs
from support.wall_clock import set_time_of_day


@pytest.fixture(autouse=True)
def quiet_logs():
    logs.configure("error")


@pytest.fixture(autouse=True, scope="module")
def time_of_day(request):
    with pytest.MonkeyPatch.context() as monkeypatch:
        if request.path.parent.name not in ("gateway", "home_assistant"):  # their machines keep true time
            set_time_of_day(monkeypatch)
        yield


@pytest.fixture
def stack():
    """Closes servers and processes when the test ends."""
    with contextlib.ExitStack() as exits:
        yield exits
