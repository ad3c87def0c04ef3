import contextlib

import pytest

from meterd.service import logs


@pytest.fixture(autouse=True)
def quiet_logs():
    logs.configure("error")


@pytest.fixture
def stack():
    """Closes servers and processes when the test ends."""
    with contextlib.ExitStack() as exits:
        yield exits
