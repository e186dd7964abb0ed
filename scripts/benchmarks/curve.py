"""Batches of curves beside a loop over `scipy.optimize.curve_fit`, and one small fit beside lmfit."""

import logging
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from harness import best_time, command, report, run_cases
from scipy.optimize import curve_fit

from scanfit import Run, curve

COUNT, PEER_COUNT = 200_000, 3000
X, DOSE = np.linspace(0.05, 6, 25), np.geomspace(0.01, 100, 25)


def michaelis(x, vmax, km):
    return vmax * x / (km + x)


def michaelis_slopes(x, vmax, km):
    share = x / (km + x)
    return np.array([share, -vmax * share / (km + x)])


def logistic(x, bottom, top, ec50, hill):
    return bottom + (top - bottom) / (1 + (ec50 / x) ** hill)


def logistic_slopes(x, bottom, top, ec50, hill):
    share = 1 / (1 + (ec50 / x) ** hill)
    steep = (bottom - top) * share * (1 - share)
    return np.array([1 - share, share, steep * hill / ec50, steep * np.log(ec50 / x)])


def noisy(function, x, ranges, count, rng):
    """The curves, and their true parameters."""
    truth = np.array([rng.uniform(*ends, count) for ends in ranges])
    return function(x, *truth[:, :, None]) + rng.normal(0, 0.05, (count, len(x))), truth.T


def compare(name, formula, function, slopes, x, ranges, start):
    """The peer gets the same start, the faster of exact and numeric derivatives, and its default tolerances."""
    (y, truth), solver = noisy(function, x, ranges, COUNT, np.random.default_rng(1)), curve.Solver(start=start)

    common = [list(start.values())] * PEER_COUNT

    def loop(starts=common, **options):
        pairs = zip(y[:PEER_COUNT], starts, strict=False)
        fits = [curve_fit(function, x, row, first, check_finite=False, **options) for row, first in pairs]
        return np.array([[values, np.sqrt(np.diag(covariance))] for values, covariance in fits])

    ours, single = (
        best_time(lambda n=threads: curve.fit_many({"x": x, "y": y}, formula, solver=solver, run=Run(threads=n)), 5)
        / COUNT
        for threads in (2, 1)
    )
    peer = (
        min(best_time(lambda given=options: loop(**given), 2) for options in ({}, {"jac": slopes, "col_deriv": True}))
        / PEER_COUNT
    )
    result = curve.fit_many({"x": x, "y": y}, formula, solver=solver)
    # The reference starts from the truth, and goes on to rounding error.
    exact = loop(truth, jac=slopes, col_deriv=True, ftol=1e-15, xtol=1e-15)
    note = f"{result.converged.sum():,} converged"
    for who, values in (("ours", result.values[:PEER_COUNT]), ("the peer's", loop()[:, 0])):
        errors = np.abs((values - exact[:, 0]) / exact[:, 1]).max(axis=1)
        note += f"; {who}: {np.sum(errors > 1)} in another minimum, the rest within {errors[errors <= 1].max():.1g} SE"
    report(f"One {name} curve", ours, peer, 100, single, note)


def batches():
    compare(
        "Michaelis-Menten",
        "y ~ vmax*x/(km + x)",
        michaelis,
        michaelis_slopes,
        X,
        [(1, 3), (0.2, 1)],
        {"vmax": 1, "km": 0.75},
    )
    formula, ranges = "y ~ bottom + (top - bottom)/(1 + (ec50/x)^hill)", [(0, 0.3), (1.5, 2.5), (0.5, 2), (0.8, 1.6)]
    compare(
        "four-parameter logistic",
        formula,
        logistic,
        logistic_slopes,
        DOSE,
        ranges,
        {"bottom": 0, "top": 2, "ec50": 1, "hill": 1},
    )


def small():
    """One curve of 25 points from a start, errors included, beside lmfit."""
    from lmfit import Model

    def decay(x, a, k):
        return a * np.exp(-k * x)

    def running_total(x, a, k):
        return a * np.cumsum(np.exp(-k * x))

    start, repeats = {"a": 1.0, "k": 1.0}, 100
    for name, function, model in (
        ("formula", decay, "y ~ a*exp(-k*x)"),
        ("Python function", decay, decay),
        ("function of its whole array", running_total, running_total),
    ):
        y = function(X, 2.0, 0.6) + np.random.default_rng(1).normal(0, 0.05, len(X))
        solver, peer = curve.Solver(start=start), Model(function)
        calls = (
            partial(curve.fit, {"x": X, "y": y}, model, solver=solver),
            partial(peer.fit, y, peer.make_params(**start), x=X),
        )
        assert abs(calls[0]().deviance / calls[1]().chisqr - 1) < 1e-6
        ours, theirs = (best_time(lambda call=call: [call() for _ in range(repeats)], 5) / repeats for call in calls)
        report(f"One small fit of a {name}", ours, theirs, 1)


def memory():
    rng = np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(Path(folder, "curves.h5"), "w") as file:
            file["x"], y = X, file.create_dataset("y", (10_000_000, 25), "f4")
            for start in range(0, len(y), COUNT):
                y[start : start + COUNT] = noisy(michaelis, X, [(1, 3), (0.2, 1)], COUNT, rng)[0].astype("f4")
        seconds, peak = command(
            "curve", "fit", Path(folder, "curves.h5"), "--model", "michaelis_menten", "--out", Path(folder, "fits.h5")
        )
    print(f"Ten million curves from HDF5 to HDF5: {seconds:.3g} s, {peak:.2f} GB (limit 1)", flush=True)


def compiling():
    line = (
        "curve",
        "fit",
        Path(__file__).resolve().parents[2] / "data" / "fahlman_table2.txt",
        "--model",
        "y ~ x/(b1 + x)",
    )
    cold, _, warm = (command(*line, cold=cold)[0] for cold in (True, False, False))
    print(f"curve fit: first run {cold:.0f} s, later runs {warm:.2g} s", flush=True)


if __name__ == "__main__":
    logging.disable()
    np.seterr(invalid="ignore")  # the peer tries negative bases
    run_cases({case.__name__: case for case in (batches, small, memory, compiling)})
