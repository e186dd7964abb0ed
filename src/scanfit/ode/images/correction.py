"""What the camera and the light add to a stack, taken out again."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from scanfit.ode.images import operations
from scanfit.ode.images.stack import Stack
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.errors import InputError, Notes
from scanfit.runtime.workers import Workers

FRAMES_TO_ALIGN = 64  # spread over the time course; more would only cost time
_CLEAR = 8  # standard errors of a correlation, which noise does not reach at any of the shifts


class CorrectedStack:
    """A stack less its background, and divided by its illumination (eqs. F.4 and F.5)."""

    def __init__(self, stack: Stack, dark: range, flat: range, workers: Workers) -> None:
        self.stack = stack
        self.workers = workers
        self.shape = np.array(stack.shape[1:])
        self.background = np.zeros((2, 1, 1))
        self.light = np.ones((2, 1, 1))
        totals = np.asarray(sum(self.each(dark, lambda own: own.mean(axis=(2, 3)).sum(axis=0))))
        self.background = totals[:, None, None] / len(dark)

        def normalised(own: Floats) -> Floats:
            if not ((levels := own.mean(axis=(2, 3), keepdims=True)) > 0).all():
                raise InputError("A flat frame is no brighter than the dark frames. Check both ranges.")
            return np.asarray((own / levels).sum(axis=0))

        profiles = np.asarray(sum(self.each(flat, normalised))) / len(flat)
        self.illumination = np.array([operations.fit_gaussian(profile) for profile in profiles])
        self.light = np.array([operations.gaussian(profiles.shape[1:], *own) for own in self.illumination])

    def each(self, frames: range, function: Callable[[Floats], Floats]) -> Iterator[Floats]:
        """The function of each chunk of corrected frames."""
        chunks = self.stack.chunks(frames)
        outcomes = self.workers.map(lambda own: function((self.stack.read(own) - self.background) / self.light), chunks)
        for chunk, outcome in zip(chunks, outcomes, strict=True):
            self.workers.advance(len(chunk))
            yield outcome

    def find_shift(self, frames: range, notes: Notes) -> Ints:
        margin = np.maximum(self.shape // 4, 1)
        some = frames[:: math.ceil(len(frames) / FRAMES_TO_ALIGN)]
        sums = np.asarray(sum(self.each(some, lambda own: operations.correlation_sums(own, tuple(margin)))))
        scores = sums[0] / np.sqrt(np.maximum(sums[1] * sums[2], operations.TINY))
        shift = np.array(np.unravel_index(np.argmax(scores), scores.shape)) - margin
        pixels = len(some) * np.prod(self.shape - 2 * margin)
        if (np.abs(shift) == margin).any() or scores.max() < _CLEAR / np.sqrt(pixels):
            notes.warn(
                "The channels share no clear structure within a quarter of their size, so the shift is a guess. "
                "Give --shift."
            )
        return np.asarray(shift)
