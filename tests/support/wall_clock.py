"""Sets the time of day for the tests and for the programs that they start, so that no result depends on it.

Run as a script, it is `meterd` on that clock. The date stays within a day of the true one, since real servers
judge rows and certificates by their own clocks.
"""

import os
import time

_VARIABLE = "METERD_TEST_CLOCK_SHIFT"
_DAY = 86400
# In UTC. It is far from the hour's end, and from midnight in every zone that the tests use.
_TIME_OF_DAY = 10 * 3600 + 5 * 60
_true_time = time.time


def shifted_time():
    return _true_time() + float(os.environ.get(_VARIABLE, "0"))


def set_time_of_day(monkeypatch):
    monkeypatch.setenv(_VARIABLE, str(-((_true_time() - _TIME_OF_DAY) % _DAY)))
    monkeypatch.setattr(time, "time", shifted_time)


if __name__ == "__main__":
    from meterd.cli import main

    if _VARIABLE in os.environ:
        time.time = shifted_time
    main()
