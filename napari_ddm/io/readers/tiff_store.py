"""tifffile's zarr store, with the parts of chunks that zarr 3.5 asks for and tifffile refuses."""

from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore


class RangedStore(WrapperStore[Any]):
    """A store that reads a whole strip or tile, as decoding needs, and cuts a range from it."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        whole: Buffer | None = await self._store.get(key, prototype)
        if whole is None or byte_range is None:
            return whole
        if isinstance(byte_range, RangeByteRequest):
            return whole[byte_range.start : byte_range.end]
        if isinstance(byte_range, OffsetByteRequest):
            return whole[byte_range.offset :]
        return whole[max(len(whole) - byte_range.suffix, 0) :]
