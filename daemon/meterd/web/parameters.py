"""Reads the parameters of a request, and says what is wrong with them."""

from aiohttp import web

from meterd.inputs.calendar import DAY_MS, PERIODS, Calendar
from meterd.inputs.times import names_the_calendar, parse_time

_LONGEST_SPAN_MS = 20 * 366 * DAY_MS
_MOST_POINTS = 4


class BadRequest(Exception):
    pass


def whole(request: web.Request, name: str, default: int, lowest: int, highest: int) -> int:
    text = request.query.get(name, str(default))
    if not (len(text) < 12 and text.removeprefix("-").isdecimal() and lowest <= int(text) <= highest):
        raise BadRequest(f"{name} must be a whole number from {lowest} to {highest}")
    return int(text)


def points(request: web.Request) -> list[tuple[str, str]]:
    """Pairs of meter and point: the first `meter` goes with the first `point`, and so on."""
    meters, names = request.query.getall("meter", []), request.query.getall("point", [])
    if not (meters and names and all(meters) and all(names)):
        raise BadRequest("meter and point are needed")
    if len(meters) != len(names) or len(names) > _MOST_POINTS:
        raise BadRequest(f"give one meter for each point, and {_MOST_POINTS} points at most")
    return list(zip(meters, names, strict=True))


def span(request: web.Request, timezone: str, *, always_local: bool = False) -> tuple[int, int]:
    """Dates are the site's or UTC's by the rule of `meterd query`, unless they are `always_local`."""
    texts = request.query.get("since", "24h"), request.query.get("until", "0s")
    is_local = always_local or timezone or any(map(names_the_calendar, texts))
    try:
        since, until = (parse_time(text, Calendar.named(timezone) if is_local else Calendar()) for text in texts)
    except ValueError as error:
        raise BadRequest(str(error)) from None
    if not 0 < until - since <= _LONGEST_SPAN_MS:
        raise BadRequest("since must be before until, by 20 years at most")
    return since, until


def report_period(request: web.Request) -> str:
    if (by := request.query.get("by", "month")) not in PERIODS:
        raise BadRequest(f"by must be one of {', '.join(PERIODS)}")
    return by
