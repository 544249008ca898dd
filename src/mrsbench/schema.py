"""Conversion between plain data (YAML, JSON) and the frozen dataclasses that hold settings."""

import copy
from collections.abc import Mapping, Sequence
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


def adapted(kind: type, stored: Mapping[str, Any], today: Mapping[str, Any]) -> dict[str, Any]:
    """`stored` settings, which an earlier release wrote, with the keys that `kind` has now.

    A key that `kind` no longer knows is dropped, and one that it now requires is taken from
    `today`. A new key with a default in its dataclass stays out, so that this default applies.
    """
    settings = copy.deepcopy(dict(stored))
    try:
        TypeAdapter(kind).validate_python(settings, extra="forbid")
    except ValidationError as error:
        for problem in error.errors():
            if problem["type"] not in ("missing", "unexpected_keyword_argument"):
                continue
            *parents, key = problem["loc"]
            ours, theirs = _at(settings, parents), _at(today, parents)
            if problem["type"] != "missing":
                ours.pop(key, None)
            elif isinstance(ours, dict) and isinstance(theirs, Mapping) and key in theirs:
                ours[key] = theirs[key]
    return settings


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """The reverse of `flattened`."""
    config: dict[str, Any] = {}
    for key, value in flat.items():
        *parents, last = key.split(".")
        node = config
        for parent in parents:
            node = node.setdefault(parent, {})
        node[last] = value
    return config


def _at(data: Any, location: Sequence[str | int]) -> Any:
    """The part of `data` at a pydantic location, whose tags of unions are passed over."""
    for step in location:
        if (isinstance(data, Mapping) and step in data) or (
            isinstance(data, list) and step in range(len(data))
        ):
            data = data[step]  # type: ignore[index]
    return data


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
