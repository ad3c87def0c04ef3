"""meterd polls Modbus meters and keeps their readings in SQLite.

These names are the whole public Python API. They are what a sink of your own needs.
"""

from meterd.model import Event, MeterState, PointState, Reading, SiteState
from meterd.sinks.base import Refused, RetryLater, Sink, SinkContext, SinkOptions

__version__ = "1.0.0"

__all__ = [
    "Event",
    "MeterState",
    "PointState",
    "Reading",
    "Refused",
    "RetryLater",
    "Sink",
    "SinkContext",
    "SinkOptions",
    "SiteState",
]
