"""`extract`: from a two-channel image stack to a time course, as in appendix F of Carlquist (2019)."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from scanfit.io.frame import file_hash
from scanfit.io.output import Columns, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.ode.images import operations
from scanfit.ode.images.stack import Stack, open_stack
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError, Notes
from scanfit.runtime.run import Run
from scanfit.runtime.workers import Workers, workers_for

_FRAMES_TO_ALIGN = 64


@dataclass(frozen=True, kw_only=True)
class Optics:
    """What is known of the microscope. Frames are counted from 0, and a range leaves out its stop.

    Attributes
    ----------
    dark, flat
        The frames that hold only background, and those in which the specimen is even.
    scale, flat_density
        For each channel, the density that a camera unit stands for; or else the density in the flat
        frames, such as the bulk concentration times the depth of the evanescent field (eq. F.14).
    shift
        The rows and columns by which a feature lies further on in the second channel. By default it is found.
    """

    dark: tuple[int, int]
    flat: tuple[int, int]
    scale: Sequence[float] | None = None
    flat_density: Sequence[float] | None = None
    shift: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.scale is not None and self.flat_density is not None:
            raise InputError("Give the scale or the density in the flat frames, but not both.")
        for pair in (self.scale, self.flat_density):
            if pair is not None and (len(pair) != 2 or not all(0 < value < np.inf for value in pair)):
                raise InputError("A scale or a density must be two positive numbers, one for each channel.")
        if self.shift is not None and (len(self.shift) != 2 or not all(float(v).is_integer() for v in self.shift)):
            raise InputError("The shift must be two whole numbers of pixels: rows and columns.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ExtractionResult(Result):
    """A time course. Its table is data that `fit` can read.

    Attributes
    ----------
    means, errors
        Each channel's mean density in the disk, and its standard error (eqs. F.28 and F.29).
    frames, centre, radius
        Where the disk is: its range of frames, and its row and column in the first channel.
    illumination
        Each channel's Gaussian in its own pixels: the row and column of the peak, and k for rows and columns (eq. F.3).
    unevenness
        H of eq. F.26 for a disk at each pixel of the first channel; NaN too near an edge.
    """

    kind: ClassVar[str] = "ode.extraction"
    names: tuple[str, ...] = axes("channel")
    times: Floats = axes("frame", units="time")
    means: Floats = axes("frame", "channel")
    errors: Floats = axes("frame", "channel")
    frames: Ints = axes("first, stop")
    centre: Ints = axes("row, column", units="pixel")
    radius: float
    shift: Ints = axes("row, column", units="pixel")
    background: Floats = axes("channel", units="camera unit")
    illumination: Floats = axes("channel", "row, column, k_row, k_column")
    scale: Floats = axes("channel", units="density/camera unit")
    unevenness: Floats = axes("row", "column")

    def _columns(self) -> Columns:
        errors = {f"{name}_se": column for name, column in zip(self.names, self.errors.T, strict=True)}
        return {"t": self.times, **dict(zip(self.names, self.means.T, strict=True)), **errors}

    def _summary(self) -> dict[str, Any]:
        shown = "frames", "centre", "radius", "shift", "background", "illumination", "scale"
        return {name: getattr(self, name) for name in shown} | {"data": self._columns()}

    def _text(self) -> str:
        optics = dict(zip(("peak_row", "peak_column", "k_row", "k_column"), self.illumination.T, strict=True))
        channels = {"channel": self.names, "background": self.background, **optics, "scale": self.scale}
        return "\n\n".join(
            [
                f"The second channel lies {self.shift[0]} rows and {self.shift[1]} columns further on.\n"
                f"The most even disk is at row {self.centre[0]}, column {self.centre[1]}, in frames "
                f"{self.frames[0]}:{self.frames[1]}.",
                text_table(channels, dict.fromkeys(channels, ".4g")),
                text_table(self._columns(), dict.fromkeys(self._columns(), ".5g"), most=8),
            ]
        )


class _Corrected:
    """A stack less its background, and divided by its illumination (eqs. F.4 and F.5)."""

    def __init__(self, stack: Stack, dark: range, flat: range, workers: Workers) -> None:
        self.stack, self.workers, self.shape = stack, workers, np.array(stack.shape[1:])
        self.background, self.light = np.zeros((2, 1, 1)), np.ones((2, 1, 1))
        self.background = sum(self.each(dark, lambda own: own.mean(axis=(2, 3)).sum(axis=0)))[:, None, None] / len(dark)  # type: ignore[index]

        def normalised(own: Floats) -> Floats:
            if not ((levels := own.mean(axis=(2, 3), keepdims=True)) > 0).all():
                raise InputError("A flat frame is no brighter than the dark frames. Check both ranges.")
            return np.asarray((own / levels).sum(axis=0))

        profiles = np.asarray(sum(self.each(flat, normalised))) / len(flat)
        self.illumination = np.array([operations.fit_gaussian(profile) for profile in profiles])
        self.light = np.array([operations.gaussian(profiles.shape[1:], *own) for own in self.illumination])

    def each(self, frames: range, function: Callable[[Floats], Floats]) -> Iterator[Floats]:
        chunks = self.stack.chunks(frames)
        outcomes = self.workers.map(lambda own: function((self.stack.read(own) - self.background) / self.light), chunks)
        for chunk, outcome in zip(chunks, outcomes, strict=True):
            self.workers.advance(len(chunk))
            yield outcome

    def find_shift(self, frames: range, notes: Notes) -> Ints:
        margin = np.maximum(self.shape // 4, 1)
        some = frames[:: -(-len(frames) // _FRAMES_TO_ALIGN)]
        sums = np.asarray(sum(self.each(some, lambda own: operations.correlation_sums(own, tuple(margin)))))
        scores = sums[0] / np.sqrt(np.maximum(sums[1] * sums[2], 1e-300))
        shift = np.array(np.unravel_index(np.argmax(scores), scores.shape)) - margin
        if (np.abs(shift) == margin).any() or scores.max() < 8 / np.sqrt(len(some) * np.prod(self.shape - 2 * margin)):
            notes.warn(
                "The channels share no clear structure within a quarter of their size, so the shift is a guess. "
                "Give --shift."
            )
        return np.asarray(shift)


def extract(
    stack: Any,
    optics: Optics,
    *,
    frames: Sequence[tuple[int, int]] | tuple[int, int] | None = None,
    dataset: str | Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    interval: float = 1.0,
    area: float = 1000.0,
    smoothing_area: float = 100.0,
    run: Run | None = None,
) -> ExtractionResult:
    """Find the disk in which both channels stay most even, and take their means in it.

    Parameters
    ----------
    stack
        An HDF5 file, an array, or a tuple of two. See docs/ode.md for the layouts.
    frames
        The range for the time course, or several to choose from. By default, all after the dark and flat ones.
    dataset, names
        The stack's dataset, or one for each channel; and what to call the channels.
    interval
        The time between frames.
    area, smoothing_area
        The pixels in the disk, and in the smaller one that is averaged before evenness is judged.
    """
    notes, names = Notes(), tuple(names or ("first", "second"))
    if len(set(names) - {"t"}) != 2 or len(names) != 2:
        raise InputError("The channels need two different names, other than t.")
    if not (0 < interval < np.inf and 1 <= smoothing_area < np.inf and 4 <= area < np.inf):
        raise InputError(
            "The interval must be positive, the area at least 4 pixels, and the smoothing area at least 1."
        )
    with open_stack(stack, dataset, notes) as opened, workers_for(run) as workers:
        dark, flat = opened.span(optics.dark, "dark"), opened.span(optics.flat, "flat")
        given = (
            [(max(dark.stop, flat.stop), opened.shape[0])] if frames is None else np.reshape(frames, (-1, 2)).tolist()
        )
        spans = [opened.span(own, "time course's") for own in given]
        reach = sum(int(np.ceil(np.sqrt(own / np.pi) - 0.5)) for own in (area, smoothing_area))
        with workers.stage("Reading frames", len(dark) + 2 * len(flat) + sum(map(len, spans)) + _FRAMES_TO_ALIGN):
            corrected = _Corrected(opened, dark, flat, workers)
            whole = range(min(own.start for own in spans), max(own.stop for own in spans))
            shift = corrected.find_shift(whole, notes) if optics.shift is None else np.array(optics.shift, np.int64)
            corner, size = np.maximum(-shift, 0), corrected.shape - np.abs(shift)
            if size.min() <= 2 * reach:
                raise InputError(
                    f"The channels share {size[0]} by {size[1]} pixels, and the disks need {2 * reach + 1}. "
                    "Lower --area."
                )
            smoothing, window = operations.disk(smoothing_area), operations.disk(area)

            def aligned(own: Floats, first: Ints, extent: Ints) -> Floats:
                starts = first, first + shift
                return np.stack([own[:, c, a : a + extent[0], b : b + extent[1]] for c, (a, b) in enumerate(starts)], 1)

            def basal(own: Floats) -> Floats:
                middle = aligned(own, corner + size // 2 - reach, np.full(2, 2 * reach + 1))
                levels = aligned(own, corner, size).mean(axis=(2, 3))
                return np.array([levels, operations.unevenness(middle, smoothing, window)[..., 0, 0]]).sum(axis=1)

            def worst(own: Floats) -> Floats:
                return np.asarray(operations.unevenness(aligned(own, corner, size), smoothing, window).max(axis=0))

            level, usual = np.asarray(sum(corrected.each(flat, basal))) / len(flat)
            charts = [
                np.tensordot(1 / np.maximum(usual, 1e-9), reduce(np.maximum, corrected.each(own, worst)), 1)
                for own in spans
            ]
            best = int(np.argmin([np.nan_to_num(chart, nan=np.inf, posinf=np.inf).min() for chart in charts]))
            if not np.isfinite(charts[best]).any():
                raise InputError("Every disk is as dark as the background in some frame. Choose other frames.")
            centre = corner + reach + np.unravel_index(np.nanargmin(charts[best]), charts[best].shape)

            def moments(own: Floats) -> Floats:
                patch = aligned(own, centre - len(window) // 2, np.array(window.shape))
                mean = np.tensordot(patch, window)
                return np.array([mean, np.sqrt(np.tensordot((patch - mean[..., None, None]) ** 2, window) / area)])

            means, errors = np.hstack(list(corrected.each(spans[best], moments)))
    scale = (
        np.array((1, 1) if optics.scale is None else optics.scale, float)
        if optics.flat_density is None
        else optics.flat_density / level
    )
    chart = np.full(corrected.shape, np.nan)
    chart[tuple(slice(low + reach, low + n - reach) for low, n in zip(corner, size, strict=True))] = charts[best]
    options = {"optics": optics, "frames": given, "dataset": dataset, "area": area, "smoothing_area": smoothing_area}
    return ExtractionResult(
        names=names,
        times=interval * np.arange(len(means), dtype=float),
        means=means * scale,
        errors=errors * scale,
        frames=np.array([spans[best].start, spans[best].stop]),
        centre=centre,
        radius=float(np.sqrt(area / np.pi)),
        shift=shift,
        background=corrected.background.ravel(),
        illumination=corrected.illumination,
        scale=scale,
        unevenness=chart,
        notes=tuple(notes),
        provenance=provenance(
            options, json.dumps(file_hash(Path(stack)) if isinstance(stack, str | os.PathLike) else {})
        ),
    )
