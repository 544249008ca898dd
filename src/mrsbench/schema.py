"""Conversion between plain data (YAML, JSON) and the frozen dataclasses that hold settings."""

from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from mrsbench.errors import InputError

T = TypeVar("T")


def parse(kind: type[T], data: Any, where: str) -> T:
    """Build `kind` from `data`, refusing unknown keys. `where` prefixes the keys in messages."""
    try:
        return TypeAdapter(kind).validate_python(data, extra="forbid")
    except ValidationError as error:
        raise InputError("; ".join(_describe(e, where) for e in error.errors())) from None


def dump(settings: Any) -> Any:
    """The JSON-ready form of a dataclass, which `parse` reads back."""
    return TypeAdapter(type(settings)).dump_python(settings, mode="json")


def changed(settings: T, changes: Mapping[str, Any], where: str) -> T:
    """A checked copy of `settings` with the keys of `changes`, which may be nested."""
    return parse(type(settings), _merged(dump(settings), changes), where)


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        return changes
    return {**base, **{key: _merged(base.get(key), value) for key, value in changes.items()}}


def _describe(error: Mapping[str, Any], where: str) -> str:
    key = ".".join([where, *map(str, error["loc"])])
    if error["type"] == "unexpected_keyword_argument":
        return f"{key} is not a known key"
    if error["type"] == "missing":
        return f"{key} is missing"
    message = error["msg"].removeprefix("Value error, ")
    if isinstance(error["input"], Mapping):
        return f"{key}: {message}"
    return f"{key}={error['input']}: {message}"
