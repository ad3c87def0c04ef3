"""Field types for the models that describe config and profile files."""

import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, PlainValidator

from meterd.inputs.durations import AMOUNT, parse_duration, show_duration
from meterd.inputs.problems import suggest

_BYTES = {"b": 1} | {
    f"{prefix}{suffix}": base ** (power + 1)
    for power, prefix in enumerate("kmgt")
    for suffix, base in (("", 1000), ("b", 1000), ("ib", 1024))
}


class Section(BaseModel):
    """A TOML table that refuses keys it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


def _parse_size(given: object) -> int:
    match = re.fullmatch(AMOUNT, str(given).strip().lower())
    if not match or match[2] not in _BYTES:
        raise ValueError(f'"{given}" is not a size; write it like "500MB" or "2GB"')
    size = int(Decimal(match[1]) * _BYTES[match[2]])
    if size < 1_000_000:
        raise ValueError(f'"{given}" is too small to be of use; the least is "1MB"')
    return size


def parse_number(given: object) -> Decimal:
    text = str(given).strip().replace("−", "-")
    try:
        number = Decimal(int(text, 16)) if text.lower().startswith("0x") else Decimal(text)
    except (InvalidOperation, ValueError):
        raise ValueError(f'"{given}" is not a number; write it like 12 or -0.5') from None
    if not number.is_finite() or not math.isfinite(number) or number.adjusted() < -300:
        raise ValueError(f"{given} is not a usable number")
    return number


def whole(lowest: int, highest: int) -> BeforeValidator:
    def check(given: object) -> int:
        number = parse_number(given)
        if not lowest <= number <= highest or number != int(number):
            raise ValueError(f"must be a whole number from {lowest} to {highest}, not {given}")
        return int(number)

    return BeforeValidator(check)


def between(shortest: float, longest: float) -> AfterValidator:
    def check(seconds: float) -> float:
        if not shortest <= seconds <= longest:
            limits = f"{show_duration(shortest)} to {show_duration(longest)}"
            raise ValueError(f"must be from {limits}, not {show_duration(seconds)}")
        return seconds

    return AfterValidator(check)


def keyword(choices: Iterable[str], aliases: Mapping[str, str] | None = None) -> BeforeValidator:
    """One of `choices`, in any case."""
    names = list(choices)
    known = {name.lower(): name for name in names} | dict(aliases or {})

    def check(given: object) -> str:
        if (word := str(given).strip().lower()) not in known:
            raise ValueError(f'"{given}" is not known here; {suggest(word, names)}')
        return known[word]

    return BeforeValidator(check)


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def _one_line(text: str) -> str:
    if not text.strip().replace("\N{ZERO WIDTH JOINER}", "").isprintable():  # some emoji have that
        raise ValueError("must be one line, without control characters")
    return text.strip()


def _delay(given: object) -> float:
    if given is False or str(given).strip().lower() == "never":
        return math.inf
    try:
        return parse_duration(given)
    except ValueError as error:
        raise ValueError(f'{error}, or write "never"') from None


Delay = Annotated[float, BeforeValidator(_delay)]  # infinite for "never"
Interval = Annotated[float, BeforeValidator(parse_duration)]
# A bare 500 could as well be milliseconds, so short waits must name their unit.
Wait = Annotated[float, BeforeValidator(lambda given: parse_duration(given, bare_seconds=False))]
Size = Annotated[int, BeforeValidator(_parse_size)]
Number = Annotated[Decimal, PlainValidator(parse_number)]
Line = Annotated[str, AfterValidator(_one_line)]
OneOrMore = BeforeValidator(_listed)
