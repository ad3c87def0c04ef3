"""Collects everything wrong with a file, so that it is reported at once."""

import difflib
import json
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from pydantic import BaseModel
    from pydantic_core import ErrorDetails

Model = TypeVar("Model", bound="BaseModel")

# Names that other Modbus tools use, which spelling alone would not suggest.
_SYNONYMS = {
    "slave": "address",
    "slave_id": "address",
    "unit_id": "address",
    "device": "port",
    "speed": "baud",
    "address": "register",
    "multiplier": "scale",
    "byte_order": "order",
    "word_order": "order",
}


_TOP_LEVEL_KEYS = ("gateway", "timezone", "problem_alarm", "silence_problems")


class ConfigError(Exception):
    """Wrong usage or config: exit status 2."""

    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a sentence about an unknown word."""
    names = {name.lower(): name for name in known}
    word = word.lower()
    close = [_SYNONYMS[word]] if _SYNONYMS.get(word) in names else difflib.get_close_matches(word, names, 1)
    if close:
        return f'did you mean "{names[close[0]]}"?'
    listed = list(names.values())
    if not listed:
        return "there are none"
    return f"choose from {', '.join(listed[:30])}{', ...' if len(listed) > 30 else ''}"


def key_path(parent: str, *names: object) -> str:
    """A dotted key as TOML would write it."""
    quoted = (n if re.fullmatch(r"[\w-]+", n) else json.dumps(n, ensure_ascii=False) for n in map(str, names))
    return ".".join(filter(None, (parent, *quoted)))


class Problems:
    def __init__(self, *, is_rehearsal: bool = False) -> None:
        """In a rehearsal the config is checked by someone who will not run it, and may not see its secrets."""
        self.is_rehearsal = is_rehearsal
        self.errors: list[str] = []
        self.warnings: list[str] = []

    def add(self, key: str, message: str) -> None:
        if (line := f"{key}: {message}") not in self.errors:
            self.errors.append(line)

    def warn(self, key: str, message: str) -> None:
        self.warnings.append(f"{key}: {message}")

    def raise_any(self) -> None:
        if self.errors:
            raise ConfigError(*self.errors)

    def validate(self, model: type[Model], table: object, key: str, *, secret: bool = False) -> Model | None:
        """The model without its bad keys, so that checking can go on; None if it cannot do without them.

        With `secret`, no message repeats a value.
        """
        from pydantic import ValidationError  # slow to load, and commands that read no config do without

        if not isinstance(table, Mapping):
            self.add(key, f"must be a table: write [{key}] once, with its keys on the lines below")
            return None
        given: dict[str, Any] = {}
        for name, value in table.items():
            plain = name if name in model.model_fields else name.strip().lower().replace("-", "_")
            if plain in given:
                self.add(key_path(key, name), "is given twice; keep one")
            given[plain] = value
        try:
            return model.model_validate(given)
        except ValidationError as invalid:
            for error in invalid.errors():
                place = [part for part in error["loc"] if isinstance(part, str)]
                self.add(key_path(key, *place), _explain(error, model, secret))
                given.pop(place[0] if place else "", None)
        try:
            return model.model_validate(given)
        except ValidationError:
            return None


def _explain(error: "ErrorDetails", model: "type[BaseModel]", secret: bool) -> str:
    kind = error["type"]
    if kind == "extra_forbidden" and error["loc"][0] in _TOP_LEVEL_KEYS:
        return "belongs at the top of the config, above the first [heading]"
    if kind == "extra_forbidden":
        return f"unknown key; {suggest(str(error['loc'][-1]), model.model_fields)}"
    if kind == "missing":
        hint = getattr(model.model_fields.get(str(error["loc"][0])), "description", None)
        return f"is missing; {hint or 'add it'}"
    if kind == "value_error":
        return error["msg"].removeprefix("Value error, ")
    message = error["msg"].replace("Input should", "must").split(", unable to")[0]
    message = message.replace("valid string", "text in quotes").replace("valid dictionary", "table")
    if secret or isinstance(error["input"], dict):
        return message
    return f"{message}, not {json.dumps(error['input'], default=str, ensure_ascii=False)[:60]}"
