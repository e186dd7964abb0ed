"""Eqs. 2.6, 2.13, 2.16, 2.17 and A.14 of Carlquist (2019), as they are written."""

import numpy as np
from scipy.interpolate import CubicSpline


def smoothing(x):
    """Along the first axis."""
    return 1 + 100 * (4 * np.sum(np.diff(x, 2, axis=0) ** 2) / np.sum((x[2:] - x[:-2]) ** 2)) ** 2


def r_dx_in_space(f, times, positions, x):
    """By the trapezoid rule, with free boundaries. `x` has shape (times, positions, states)."""
    dx, inner = positions[1] - positions[0], x[:, 1:-1]
    slopes = f(times[:, None], positions[1:-1], inner, (x[:, 2:] - x[:, :-2]) / (2 * dx), np.diff(x, 2, axis=1) / dx**2)
    quotients = np.diff(inner, axis=0) / (times[1] - times[0])
    errors = ((quotients - (slopes[1:] + slopes[:-1]) / 2) ** 2).sum(axis=(0, 1)) / (quotients**2).sum(axis=(0, 1))
    return np.mean([(smoothing(own) + smoothing(own.T)) / 2 for own in x.transpose(2, 0, 1)] * errors)


def parts(f, g, data_times, data, times, x, scheme):
    """ry, ry_hat and r_dx. `x` has shape (nodes, states), and `data` (times, observables)."""
    measured = np.isin(times, data_times)
    observed, slopes = np.array([g(row) for row in x]), np.array([f(t, row) for t, row in zip(times, x, strict=True)])
    ry = np.mean(((data - observed[measured]) ** 2).sum(axis=0) / (data**2).sum(axis=0))
    between = CubicSpline(data_times, data)(times[~measured])
    ry_hat = (
        np.mean(((between - observed[~measured]) ** 2).sum(axis=0) / (between**2).sum(axis=0)) if len(between) else 0
    )
    quotients = np.diff(x, axis=0) / np.diff(times)[:, None]
    right = slopes[1:] if scheme == "backward-euler" else (slopes[1:] + slopes[:-1]) / 2
    if scheme == "simpson":
        for k in range(0, len(times) - 1, 2):
            for i in range(x.shape[1]):
                area = np.polyint(np.polyfit(times[k : k + 3] - times[k], slopes[k : k + 3, i], 2))
                right[k : k + 2, i] = np.diff(np.polyval(area, times[k : k + 3] - times[k])) / np.diff(times[k : k + 3])
    return (
        ry,
        ry_hat,
        np.mean([smoothing(own) for own in x.T] * ((quotients - right) ** 2).sum(axis=0) / (quotients**2).sum(axis=0)),
    )
