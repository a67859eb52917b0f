"""Serialising objects to parcels (pickles as plain buffers), and sending them through a pipe.

Whatever lies between this process and an actor (the driver, a ray:// server) can pass a parcel on
without having our code, and arrays inside it are not copied.
"""

import io
import pickle
import struct
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Parcel: TypeAlias = list[NDArray[np.uint8]]
Command: TypeAlias = tuple[range, Parcel]  # for each of these actors


class _Pickler(pickle.Pickler):
    """A pickler that puts every array's data in an out-of-band buffer."""

    def reducer_override(self, value: Any) -> Any:
        # Only contiguous arrays travel beside the pickle; others would be copied several times.
        if type(value) is np.ndarray and not value.flags.c_contiguous:
            return np.ascontiguousarray(value).__reduce_ex__(5)
        return NotImplemented


def pack(message: object) -> Parcel:
    buffers: list[pickle.PickleBuffer] = []
    stream = io.BytesIO()
    _Pickler(stream, 5, buffer_callback=buffers.append).dump(message)
    parts = [stream.getbuffer(), *(buffer.raw() for buffer in buffers)]
    return [np.frombuffer(part, np.uint8) for part in parts]


def unpack(parcel: Parcel) -> Any:
    return pickle.loads(parcel[0].data, buffers=parcel[1:])


def write(pipe: IO[bytes], message: object) -> None:
    parcel = pack(message)
    pipe.write(struct.pack(f"<{len(parcel) + 1}Q", len(parcel), *(part.size for part in parcel)))
    for part in parcel:
        pipe.write(part.data)
    pipe.flush()


def read(pipe: io.BufferedReader) -> Any:
    """Read the next object from a pipe. Raise EOFError when the other end has gone."""
    (count,) = _read_exactly(pipe, 8).view("<u8")
    sizes = _read_exactly(pipe, 8 * int(count)).view("<u8")
    return unpack([_read_exactly(pipe, int(size)) for size in sizes])


def _read_exactly(pipe: io.BufferedReader, size: int) -> NDArray[np.uint8]:
    part = np.empty(size, np.uint8)
    if pipe.readinto(part.data) != size:
        raise EOFError
    return part
