"""`extract`: from a two-channel image stack to a time course, as in appendix F of Carlquist (2019)."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from scanfit.io.frame import file_hash
from scanfit.io.output import Columns, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.ode.images.correction import FRAMES_TO_ALIGN, CorrectedStack
from scanfit.ode.images.disks import Disks
from scanfit.ode.images.stack import open_stack
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError, Notes
from scanfit.runtime.run import Run
from scanfit.runtime.workers import workers_for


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
        dark = opened.span(optics.dark, "dark")
        flat = opened.span(optics.flat, "flat")
        if frames is None:
            frames = [(max(dark.stop, flat.stop), opened.shape[0])]
        given = np.reshape(frames, (-1, 2)).tolist()
        spans = [opened.span(own, "time course's") for own in given]
        with workers.stage("Reading frames", len(dark) + 2 * len(flat) + sum(map(len, spans)) + FRAMES_TO_ALIGN):
            corrected = CorrectedStack(opened, dark, flat, workers)
            whole = range(min(own.start for own in spans), max(own.stop for own in spans))
            shift = corrected.find_shift(whole, notes) if optics.shift is None else np.array(optics.shift, np.int64)
            disks = Disks(corrected, shift, area, smoothing_area)
            level, usual = disks.when_flat(flat)
            span, centre, chart = disks.most_even(spans, usual)
            means, errors = disks.time_course(span, centre)
    if optics.flat_density is not None:
        scale = optics.flat_density / level
    else:
        scale = np.ones(2) if optics.scale is None else np.array(optics.scale, float)
    options = {"optics": optics, "frames": given, "dataset": dataset, "area": area, "smoothing_area": smoothing_area}
    return ExtractionResult(
        names=names,
        times=interval * np.arange(len(means), dtype=float),
        means=means * scale,
        errors=errors * scale,
        frames=np.array([span.start, span.stop]),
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
