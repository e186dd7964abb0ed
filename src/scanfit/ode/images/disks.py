"""The disk in which both channels stay most even (Carlquist 2019, eqs. F.25 to F.29)."""

from functools import reduce

import numpy as np

from scanfit.ode.images import operations
from scanfit.ode.images.correction import CorrectedStack
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError

_LEAST_UNEVENNESS = 1e-9  # of flat frames without noise, which would else be divided by


class Disks:
    """The disks that fit where the two channels overlap. Places are pixels of the first channel."""

    def __init__(self, stack: CorrectedStack, shift: Ints, area: float, smoothing_area: float) -> None:
        self.stack = stack
        self.shift = shift
        self.area = area
        self.corner = np.maximum(-shift, 0)  # of the overlap
        self.size = stack.shape - np.abs(shift)
        self.reach = operations.half_width(area) + operations.half_width(smoothing_area)
        if self.size.min() <= 2 * self.reach:
            raise InputError(
                f"The channels share {self.size[0]} by {self.size[1]} pixels, and the disks need "
                f"{2 * self.reach + 1}. Lower --area."
            )
        self.smoothing = operations.disk(smoothing_area)
        self.window = operations.disk(area)

    def _aligned(self, images: Floats, corner: Ints, size: Ints) -> Floats:
        """The same part of the specimen in both channels."""
        parts = [
            images[:, channel, row : row + size[0], column : column + size[1]]
            for channel, (row, column) in enumerate((corner, corner + self.shift))
        ]
        return np.stack(parts, 1)

    def _unevenness(self, images: Floats, corner: Ints, size: Ints) -> Floats:
        return operations.unevenness(self._aligned(images, corner, size), self.smoothing, self.window)

    def when_flat(self, flat: range) -> tuple[Floats, Floats]:
        """Each channel's level in the flat frames, and the unevenness of their middle disk, which is the noise's."""

        def sums(images: Floats) -> Floats:
            levels = self._aligned(images, self.corner, self.size).mean(axis=(2, 3))
            middle = self._unevenness(images, self.corner + self.size // 2 - self.reach, np.full(2, 2 * self.reach + 1))
            return np.array([levels, middle[..., 0, 0]]).sum(axis=1)

        level, usual = np.asarray(sum(self.stack.each(flat, sums))) / len(flat)
        return level, usual

    def most_even(self, spans: list[range], usual: Floats) -> tuple[range, Ints, Floats]:
        """The best disk's frames and centre; and every disk's unevenness in those frames, against the `usual`."""

        def worst(images: Floats) -> Floats:
            return np.asarray(self._unevenness(images, self.corner, self.size).max(axis=0))

        weights = 1 / np.maximum(usual, _LEAST_UNEVENNESS)
        charts = [np.tensordot(weights, reduce(np.maximum, self.stack.each(span, worst)), 1) for span in spans]
        best = int(np.argmin([np.nan_to_num(chart, nan=np.inf, posinf=np.inf).min() for chart in charts]))
        chart = charts[best]
        if not np.isfinite(chart).any():
            raise InputError("Every disk is as dark as the background in some frame. Choose other frames.")
        first = self.corner + self.reach
        whole = np.full(self.stack.shape, np.nan)
        whole[first[0] : first[0] + chart.shape[0], first[1] : first[1] + chart.shape[1]] = chart
        return spans[best], first + np.unravel_index(np.nanargmin(chart), chart.shape), whole

    def time_course(self, frames: range, centre: Ints) -> tuple[Floats, Floats]:
        """The means in one disk, and their standard errors, each with shape (frames, channels)."""

        def moments(images: Floats) -> Floats:
            patch = self._aligned(images, centre - len(self.window) // 2, np.array(self.window.shape))
            mean = np.tensordot(patch, self.window)
            variance = np.tensordot((patch - mean[..., None, None]) ** 2, self.window)
            return np.array([mean, np.sqrt(variance / self.area)])

        means, errors = np.hstack(list(self.stack.each(frames, moments)))
        return means, errors
