"""Writes a block's states to the result, while the forecaster takes its next step.

The loop overwrites each state, so a `BlockWriter` first copies it to a buffer in the CPU's memory.
A background thread then converts the buffer to the user's units, rounds, compresses and writes it.
At most two buffers exist, so a slow disk makes the forecaster wait and never fills the memory.
"""

import collections
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from xdef._io.stores import round_mantissa
from xdef._packing.layout import Layout, ResultVariable

_BUFFERS = 2
# In bytes. A smaller state goes straight into a result in memory. For a larger one, the system
# takes longer to hand over the result's new pages than a copy into a buffer does.
_LARGE_STATE = 2**26


class BlockWriter:
    """Writes states to a result's arrays. Leaving its ``with`` block waits for every write.

    A failed write is raised from the next `add`, or on leaving the ``with`` block.

    Args:
        layout: The layout of the result.
        variables: The variables of the result.
        arrays: A numpy array or a store's array for each variable.
        leads: The number of leads in the result.
        leads_per_write: How many leads are gathered into one write.
        keepbits: The mantissa bits that are kept in a store, or None for all.
    """

    def __init__(
        self,
        layout: Layout,
        variables: Sequence[ResultVariable],
        arrays: Sequence[Any],
        leads: int,
        leads_per_write: int,
        keepbits: int | None,
    ) -> None:
        self._layout, self._targets = layout, list(zip(variables, arrays, strict=True))
        self._leads, self._leads_per_write, self._keepbits = leads, leads_per_write, keepbits
        self._in_memory = all(isinstance(array, np.ndarray) for array in arrays)
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="xdef-writer")
        self._pending: collections.deque[Future[Tensor]] = collections.deque()
        self._buffer = torch.empty(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        try:
            while error_type is None and self._pending:
                self._pending.popleft().result()
        finally:
            self._thread.shutdown(cancel_futures=True)

    def add(self, fields: Tensor, rows: tuple[Any, ...], lead: int) -> None:
        """Write one lead of a batch. A batch's leads must come in order.

        Args:
            fields: Over ``(member, channel, latitude, longitude)``. The caller may overwrite them.
            rows: The index of the batch's members in the arrays.
            lead: The position of the lead in the arrays.
        """
        if self._in_memory and fields.device.type == "cpu" and fields.nbytes < _LARGE_STATE:
            self.write(fields.numpy(), (*rows, lead))
            return
        for future in self._pending:
            if future.done():
                future.result()  # raises a failure
        first = lead - lead % self._leads_per_write
        stop = min(first + self._leads_per_write, self._leads)
        if lead == first:
            self._buffer = self._free_buffer((stop - first, *fields.shape), pinned=fields.is_cuda)
        self._buffer[lead - first].copy_(fields, non_blocking=fields.is_cuda)
        if lead + 1 == stop:
            stream = torch.cuda.current_stream(fields.device) if fields.is_cuda else None
            task = self._buffer, (*rows, slice(first, stop)), stream and stream.record_event()
            self._pending.append(self._thread.submit(self._write_buffer, *task))

    def write(self, values: np.ndarray, where: tuple[Any, ...]) -> None:
        """Write ``values``, which end in ``(channel, latitude, longitude)``, at once."""
        for variable, array in self._targets:
            if isinstance(array, np.ndarray):
                self._layout.values(values, variable, out=array[where])
            else:
                array[where] = round_mantissa(self._layout.values(values, variable), self._keepbits)

    def _free_buffer(self, shape: tuple[int, ...], pinned: bool) -> Tensor:
        """Return a buffer of ``shape``, and wait for the oldest write if all are in use."""
        if self._pending and (len(self._pending) == _BUFFERS or self._pending[0].done()):
            buffer = self._pending.popleft().result()
            if buffer.shape == shape:
                return buffer
        # A GPU copies to pinned memory without making the CPU wait.
        return torch.empty(shape, dtype=torch.float32, device="cpu", pin_memory=pinned)

    def _write_buffer(self, buffer: Tensor, where: tuple[Any, ...], copied: Any) -> Tensor:
        """Write a buffer over ``(lead, member, ...)``, after any CUDA event ``copied``."""
        if copied is not None:
            copied.synchronize()
        self.write(buffer.numpy().swapaxes(0, 1), where)
        return buffer
