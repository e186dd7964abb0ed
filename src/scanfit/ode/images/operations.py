"""The operations on images in appendix F of Carlquist (2019). The last two axes are rows and columns."""

import numpy as np

from scanfit.runtime.arrays import Floats

_SUBPIXELS = 32  # strips to a pixel, in which a disk's edge is taken as straight
TINY = 1e-300  # in place of a black frame's zero, which is divided by
# The illumination's row, column and two k, in units of the image's size: a peak near it, and no mere spot.
_GAUSSIAN_BOUNDS = [-0.5, -0.5, 0, 0], [1.5, 1.5, 100, 100]


def half_width(area: float) -> int:
    """How many pixels a disk reaches beyond its middle one."""
    return int(np.ceil(np.sqrt(area / np.pi) - 0.5))


def disk(area: float) -> Floats:
    """The share of each pixel that lies in a disk around the middle one, scaled to sum to 1."""
    radius = np.sqrt(area / np.pi)
    half = half_width(area)
    fine = (np.arange((2 * half + 1) * _SUBPIXELS) + 0.5) / _SUBPIXELS - half - 0.5
    chords = np.sqrt(np.maximum(radius**2 - fine**2, 0.0))[:, None]
    edges = np.clip(np.arange(-half - 0.5, half + 1), -chords, chords)
    covered = np.diff(edges, axis=1).reshape(2 * half + 1, _SUBPIXELS, -1).mean(axis=1)
    return np.asarray(covered / covered.sum())


def averaged(images: Floats, weights: Floats) -> Floats:
    """The weighted sum around each pixel that is far enough from the edges."""
    from scipy.signal import fftconvolve

    return np.asarray(fftconvolve(images, weights[(None,) * (images.ndim - weights.ndim)], "valid", axes=(-2, -1)))


def unevenness(images: Floats, smoothing: Floats, window: Floats) -> Floats:
    """Eq. F.25: the standard deviation over the mean in a disk, of local planes fitted to the image.

    The plane that is fitted over a disk passes through the disk's mean at its centre, so no fit is needed.
    """
    smooth = averaged(images, smoothing)
    level = smooth.mean(axis=(-2, -1), keepdims=True)
    mean = averaged(smooth - level, window)
    spread = np.sqrt(np.maximum(averaged((smooth - level) ** 2, window) - mean**2, 0.0))
    return np.divide(spread, mean + level, out=np.full(spread.shape, np.inf), where=mean + level > 0)


def gaussian(shape: tuple[int, ...], row: float, column: float, k_row: float, k_column: float) -> Floats:
    """Eq. F.3, with a peak of 1."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return np.asarray(np.exp(-k_row * (rows - row) ** 2 - k_column * (columns - column) ** 2))


def fit_gaussian(profile: Floats) -> Floats:
    """The arguments of the `gaussian` that, times a constant, fits best. Its peak must be near the image."""
    from scipy.optimize import least_squares

    size = np.array(profile.shape, float)

    def natural(p: Floats) -> Floats:
        return np.append(p[:2] * size, p[2:] / size**2)

    def residuals(p: Floats) -> Floats:
        shape = gaussian(profile.shape, *natural(p))
        return np.asarray((shape * np.vdot(shape, profile) / np.vdot(shape, shape) - profile).ravel())

    peak = [(np.argmax(profile.mean(axis=1 - axis)) + 0.5) / size[axis] for axis in range(2)]
    return natural(least_squares(residuals, [*peak, 1.0, 1.0], bounds=_GAUSSIAN_BOUNDS).x)


def correlation_sums(images: Floats, margin: tuple[int, int]) -> Floats:
    """The three sums of eq. F.1 for every shift, between the middle of the first channel and all of the second.

    Each frame is scaled by its own level, so that a bright frame counts no more than a dim one with as much contrast.
    """
    from scipy.signal import fftconvolve

    images = images / np.sqrt(np.maximum(np.abs(images).mean(axis=(-2, -1), keepdims=True), TINY))
    images -= images.mean(axis=(-2, -1), keepdims=True)
    patch = images[:, 0, margin[0] : -margin[0], margin[1] : -margin[1]]
    whole = images[:, 1]
    patch, box = patch - patch.mean(axis=(1, 2), keepdims=True), np.ones(patch.shape[1:])
    products = fftconvolve(whole, patch[:, ::-1, ::-1], "valid", axes=(1, 2)).sum(axis=0)
    squares = averaged((whole**2).sum(axis=0), box) - (averaged(whole, box) ** 2).sum(axis=0) / box.size
    return np.array([products, squares, np.full(products.shape, (patch**2).sum())])
