"""The wire format: msgpack, holding data and nothing else.

A *frame* carries ψ or ω from one worker to another. A *message* passes between a worker and the orchestrator. A message
is a dataclass, and is read back by the annotations of its fields, so it can hold only the types that those name.

Nothing read here is unpickled, imported or run. Whatever is wrong with the bytes, the only exception that is raised is
`ProtocolError`.
"""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import msgpack
import numpy as np

from ...numerics.functions.callables import Function

# The version of this format and of the messages. All the processes of a run must have the same.
PROTOCOL = 14
MAX_FRAME_BYTES = 64 << 20
# Values that take more bytes than this travel as several frames in a row, with the same tick and event.
PIECE_BYTES = 1 << 20
MAX_MESSAGE_BYTES = 4 << 30

M = TypeVar("M")


class ProtocolError(Exception):
    """A peer sent bytes that are not a valid frame or message."""


class Frame(NamedTuple):
    """The values that one worker sends to another in one exchange."""

    run: int
    sender: int
    sequence: int  # counts the sender's frames to this receiver
    tick: int  # step * stages + stage
    event: int
    values: bytes  # little-endian doubles


_FRAME_TYPES = [int, int, int, int, int, bytes]
_BYTES_PER_DOUBLE = 8
# Malformed bytes can raise any of these, in msgpack or in the functions below.
_UNPACKING_ERRORS = (
    ValueError,
    TypeError,
    KeyError,
    IndexError,
    OverflowError,
    RecursionError,
    msgpack.UnpackException,
)


def frame_packer() -> Callable[[tuple[int, int, int, int, int, Any]], bytes]:
    """Return a function that turns the fields of a frame into bytes. It keeps a buffer, so threads cannot share it."""
    pack: Callable[[Any], bytes] = msgpack.Packer(buf_size=4096).pack
    return pack


def unpack_frame(data: bytes) -> Frame:
    """Return the frame that these bytes hold, or raise `ProtocolError`."""
    try:
        fields = msgpack.unpackb(data, max_array_len=len(_FRAME_TYPES), max_map_len=0)
    except _UNPACKING_ERRORS as error:
        raise ProtocolError(f"a frame is not msgpack: {error}") from None
    has_the_right_types = type(fields) is list and list(map(type, fields)) == _FRAME_TYPES
    if not has_the_right_types or len(fields[-1]) % _BYTES_PER_DOUBLE:
        raise ProtocolError("a frame has the wrong fields")
    return Frame(*fields)


def _fields(value: Any) -> dict[str, Any]:
    return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}


def pack_message(message: object, callables: list[Function] | None = None) -> bytes:
    """Return the bytes of a message, which is a dataclass. The name of its class goes with it as the field "kind".

    Python callables never go on a socket. Each is appended to `callables`, and only its index there is packed.
    """

    def as_plain_data(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            data = np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
            return {"dtype": value.dtype.str, "shape": value.shape, "data": data}
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, Function) and callables is not None:
            callables.append(value)
            return {"callable": len(callables) - 1}
        if dataclasses.is_dataclass(value) and not isinstance(value, Function):
            return _fields(value)
        raise TypeError(f"a {type(value).__name__} cannot be sent")

    fields = {"kind": type(message).__name__.lower()} | _fields(message)
    packed: bytes = msgpack.packb(fields, default=as_plain_data)
    return packed


@cache
def _annotations(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


@cache
def _required_fields(kind: Any) -> set[str]:
    """Return the names of the fields of a dataclass that have no default."""
    return {
        each.name
        for each in dataclasses.fields(kind)
        if each.default is dataclasses.MISSING and each.default_factory is dataclasses.MISSING
    }


def _read(value: Any, kind: Any, callables: Callable[[int], Function] | None) -> Any:
    """Convert a value from msgpack to the type `kind`, or raise `TypeError` if it does not fit that type.

    Fields that a dataclass does not have are ignored.
    """
    if kind in (int, float, bool, str, bytes, NoneType):
        if type(value) is kind or (kind is float and type(value) is int):
            return value
    elif kind is Function:
        if callables is not None:
            return callables(value["callable"])
    elif isinstance(kind, type) and dataclasses.is_dataclass(kind):
        # The names are checked before any field is read. Reading a callable uses it up, and the value may turn out to
        # be of another type in a union.
        if type(value) is dict and value.keys() >= _required_fields(kind):
            fields = {}
            for name, field_kind in _annotations(kind).items():
                if name in value:
                    fields[name] = _read(value[name], field_kind, callables)
            return kind(**fields)
    else:
        return _read_generic(value, get_origin(kind), get_args(kind), callables)
    raise TypeError(f"a {type(value).__name__} stands where a {kind.__name__} belongs")


def _read_generic(
    value: Any, origin: Any, arguments: tuple[Any, ...], callables: Callable[[int], Function] | None
) -> Any:
    """Convert a value to the type `origin[arguments]`, which is a union, a tuple, a dict, a literal or an array."""
    if origin is UnionType:
        for kind in arguments[:-1]:
            with contextlib.suppress(TypeError):
                return _read(value, kind, callables)
        return _read(value, arguments[-1], callables)
    if origin is tuple and type(value) is tuple:
        has_any_length = arguments[-1] is ...
        kinds = (arguments[0],) * len(value) if has_any_length else arguments
        return tuple(_read(each, kind, callables) for each, kind in zip(value, kinds, strict=True))
    if origin is dict and type(value) is dict:
        key_kind, value_kind = arguments
        return {_read(key, key_kind, None): _read(each, value_kind, callables) for key, each in value.items()}
    if origin is Literal and value in arguments:
        return value
    if type(value) is dict and value.keys() == {"dtype", "shape", "data"}:
        dtype = _dtype_of_annotation(arguments)
        if origin not in (tuple, dict, Literal) and value["dtype"] == dtype.str:
            return np.frombuffer(value["data"], dtype).reshape(value["shape"]).copy()
    raise TypeError(f"a {type(value).__name__} does not fit its field")


def _dtype_of_annotation(arguments: tuple[Any, ...]) -> Any:
    """Return the dtype of an array's annotation, whose last argument is `dtype[scalar]` or the scalar type itself."""
    last = arguments[-1]
    within_dtype = get_args(last)
    return np.dtype(within_dtype[0] if within_dtype else last)


def unpack_message(data: bytes, kinds: Iterable[type[M]], callables: Callable[[int], Function] | None = None) -> M:
    """Return the message that these bytes hold, or raise `ProtocolError` unless it is one of the dataclasses `kinds`.

    `callables(index)` gives the Python callables that `pack_message` set aside.
    """
    try:
        fields = msgpack.unpackb(data, use_list=False)
        kind_named = {kind.__name__.lower(): kind for kind in kinds}
        message: M = _read(fields, kind_named[fields["kind"]], callables)
    except _UNPACKING_ERRORS as error:
        raise ProtocolError(f"a message cannot be read: {error!r}") from None
    return message
