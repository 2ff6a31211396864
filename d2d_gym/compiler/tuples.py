"""`_replace` for named tuples inside kernels, which Numba lacks."""

from typing import Any, Protocol, TypeVar

import numba
from numba.extending import intrinsic

T = TypeVar("T")


class _WithField(Protocol):
    def __call__(self, record: T, name: str, value: object, /) -> T: ...


def _with_field(_: Any, record: Any, name: Any, value: Any) -> Any:
    if not isinstance(name, numba.types.StringLiteral):
        return None
    index = record.fields.index(name.literal_value)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_value(values[0], context.cast(builder, values[2], value, record[index]), index)

    return record(record, name, value), lower


# Returns a named tuple with one field changed. The field's name must be written out in the call.
with_field: _WithField = intrinsic(prefer_literal=True)(_with_field)
