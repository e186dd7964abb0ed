"""Two channels of images, in whichever layout they were stored, read a few frames at a time."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from scanfit.io.arrays import unmasked
from scanfit.io.hdf5 import is_dataset, open_hdf5
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, listing, unknown

_PIXELS_AT_ONCE = 1_000_000
_CHANNEL_AXES = (1, 3, 0)  # in the order of the layouts below
_LAYOUTS = (
    "(frames, 2, rows, columns), (frames, rows, columns, 2), (2, frames, rows, columns), one array for each "
    "channel, or (frames, rows, columns) with the channels side by side"
)


class Stack:
    """`channels` holds, for each, an array and the index that picks the channel out of it, with None for the frames."""

    def __init__(self, arrays: Sequence[Any], notes: Notes) -> None:
        shape, everything = arrays[0].shape, slice(None)
        self.channels: list[tuple[Any, tuple[Any, ...]]]
        if any(array.dtype.kind not in "fiu" for array in arrays):
            raise InputError("The images must hold numbers.")
        if len(arrays) == 2 and len(shape) == 3 and arrays[1].shape == shape:
            self.channels = [(array, (None,)) for array in arrays]
            self.shape = shape
        elif len(arrays) == 1 and len(shape) == 3:
            half = shape[2] // 2
            self.channels = [
                (arrays[0], (None, everything, own)) for own in (slice(half), slice(shape[2] - half, None))
            ]
            self.shape = (*shape[:2], half)
            notes.info("Took the left and right halves of each frame as the two channels.")
        elif len(arrays) == 1 and len(shape) == 4 and any(shape[axis] == 2 for axis in _CHANNEL_AXES):
            axis = next(axis for axis in _CHANNEL_AXES if shape[axis] == 2)
            rest = (None, everything, everything)
            self.channels = [(arrays[0], (*rest[:axis], channel, *rest[axis:])) for channel in range(2)]
            self.shape = shape[:axis] + shape[axis + 1 :]
        else:
            raise InputError(
                f"The images have shape {listing(array.shape for array in arrays)}, but must be {_LAYOUTS}."
            )

    def read(self, frames: range) -> Floats:
        """Shape (frames, 2, rows, columns)."""
        own = slice(frames.start, frames.stop, frames.step)
        images = np.stack(
            [array[tuple(own if i is None else i for i in index)] for array, index in self.channels], 1, dtype=float
        )
        if not (finite := np.isfinite(images).all(axis=(1, 2, 3))).all():
            raise InputError(f"Frame {frames[int(finite.argmin())]} has a pixel that is not a finite number.")
        return images

    def chunks(self, frames: range) -> list[range]:
        size = max(_PIXELS_AT_ONCE // (2 * self.shape[1] * self.shape[2]), 1)
        return [frames[start : start + size] for start in range(0, len(frames), size)]

    def span(self, frames: Sequence[int], what: str) -> range:
        if len(frames) != 2 or not 0 <= frames[0] < frames[1] <= self.shape[0]:
            raise InputError(
                f"The {what} frames, {':'.join(map(str, frames))}, must be a range within 0:{self.shape[0]}."
            )
        return range(*frames)


@contextmanager
def open_stack(source: Any, dataset: str | Sequence[str] | None, notes: Notes) -> Iterator[Stack]:
    from scanfit.io.datasets import Stored

    if not isinstance(source, str | os.PathLike):
        arrays = source if isinstance(source, tuple) else [source]
        yield Stack([Stored(each) if is_dataset(each) else unmasked(each) for each in arrays], notes)
        return
    path = Path(source)
    with open_hdf5(path) as file:
        found: list[str] = []
        file.visititems(lambda name, item: found.append(name) if getattr(item, "ndim", 0) >= 3 else None)
        chosen = [dataset] if isinstance(dataset, str) else list(dataset or found)
        if not 1 <= len(chosen) <= 2:
            raise InputError(
                f"{path.name}: name one stack of images, or two, with --dataset. It has: {listing(found)}."
            )
        for name in chosen:
            if name.strip("/") not in found:
                raise InputError(f"{path.name}: {unknown('stack of images', name, found)}")
        if len(chosen) == 2 and not dataset:
            notes.info(f"Took {chosen[0]} as the first channel, and {chosen[1]} as the second.")
        yield Stack([Stored(file[name]) for name in chosen], notes)
