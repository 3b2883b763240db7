"""Between dataclasses and plain JSON, by their annotations."""

from __future__ import annotations

import functools
from datetime import datetime
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, PlainSerializer, TypeAdapter, ValidationError

_T = TypeVar("_T")


def _with_zone(time: datetime) -> datetime:
    if time.tzinfo is None:
        raise ValueError(f"the time {time} has no time zone.")
    return time


Time = Annotated[datetime, AfterValidator(_with_zone), PlainSerializer(datetime.isoformat)]


def to_plain(value: Any) -> dict[str, Any]:
    """Return a dataclass as plain JSON, without the fields that have their defaults."""
    kind: type = type(value)
    try:
        plain = _adapter(kind).dump_python(value, mode="json", by_alias=True, exclude_defaults=True)
        return dict(plain)
    except ValueError as error:
        # pydantic wraps whatever is raised inside a field's serializer, even Ctrl-C.
        if error.__cause__ is None or isinstance(error.__cause__, Exception):
            raise
        raise error.__cause__ from None


def from_plain(kind: type[_T], document: Any) -> _T:
    """Read the form of :func:`to_plain`.

    Raises:
        ValueError: If a field is missing, or is of another type.
    """
    try:
        found: _T = _adapter(kind).validate_python(document)  # type: ignore[arg-type]
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise ValueError(f"the field {where!r} is not valid. {first['msg']}.") from None
    return found


@functools.cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
