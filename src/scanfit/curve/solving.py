"""Runs the kernel on curves that share a model."""

import numpy as np

from scanfit.curve.kernel import Block, Fits, Plan, Points, fit_block
from scanfit.curve.likelihood import FAMILIES, Curve, half_deviance
from scanfit.curve.model import CurveModel
from scanfit.curve.options import Solver
from scanfit.optimize import status
from scanfit.optimize.newton import METHODS, Rules
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.lanes import NARROW
from scanfit.runtime.workers import Workers

_POINTS_IN_TASK = 40_000
_SEARCHES = 16  # side by side, for a single curve


def make_plan(model: CurveModel, family: str, known_errors: bool, solver: Solver, inputs: Floats) -> Plan:
    """`inputs` is some of the data's points, on which the model's structure is probed."""
    p = len(model.free)
    rules = Rules(
        METHODS.index(solver.method.replace("auto", "hook")),
        solver.max_iterations,
        1e-16,
        0.0,
        0.0 if family == "normal" else 1.0,
    )
    linear, n_redundant = _structure(model, inputs[:, ~np.isnan(inputs).any(axis=0)][:, :2000])
    return Plan(
        function=model.compiled.pointwise,
        objective=0,  # an address, which `fit_points` fills in where it runs
        family=FAMILIES.index(family),
        known_errors=int(known_errors),
        fixed=np.array(list(model.fixed.values()), float),
        limits=model.limits,
        rules=rules,
        start=model.start[None],
        ready_made=model.ready_made,
        rule_index=model.rule_index,
        linear=linear * (family == "normal"),
        n_redundant=n_redundant,
        persist=int(solver.method == "auto"),
        draws=np.random.default_rng(0).random((1, 48 * min(p, 6), p, 4)),
        n_descents=2 + min(p, 6),
        lanes=NARROW if model.curve else 1,
    )


def _structure(model: CurveModel, inputs: Floats) -> tuple[Ints, int]:
    """Which parameters the curve is jointly linear in, and how many it leaves undetermined whatever their values."""
    rng, p = np.random.default_rng(0), len(model.free)
    linear, n_redundant = None, p
    reach = float(np.abs(inputs[np.isfinite(inputs)]).max(initial=0)) or 1.0
    with np.errstate(all="ignore"):
        for probe in range(60 if inputs.shape[1] else 0):
            sizes = rng.choice([1.0, reach, 1 / reach, 0.1], p) if probe > 1 else np.ones(p)
            at = np.where(np.isnan(model.start) | (probe % 3 > 0), sizes, model.start) * rng.uniform(0.5, 1.5, p)
            slopes = model.evaluate(inputs, at)[1]
            if not np.isfinite(np.linalg.norm(slopes)):
                continue
            lost = int(status.covariance_of(slopes, 1e-6)[1].sum())
            if lost < n_redundant or linear is None:
                n_redundant, linear = lost, np.zeros(p, bool)
                for a in range(p):
                    trying = linear | (np.arange(p) == a)
                    moved = model.evaluate(inputs, at * np.where(trying, rng.uniform(2, 3, p), 1))[1]
                    linear[a] = slopes[:, a].any() and np.allclose(
                        moved[:, trying], slopes[:, trying], rtol=1e-6, atol=0
                    )
            if n_redundant == 0:
                break
    return np.zeros(p, np.int64) if linear is None else linear.astype(np.int64), n_redundant


def fit_points(points: Points, plan: Plan, workers: Workers, log_rows: int = 0) -> Fits:
    count, p = len(points.first) - 1, len(plan.linear)
    fits = Fits(
        np.empty((count, p)),
        np.empty((count, p)),
        np.empty(count),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
        np.empty(count, np.int8),
        np.full((log_rows, p + 3), np.nan),
    )
    table = np.empty((0, 0))
    example = Curve(plan.function, 0, np.zeros(1, np.int64), table, table, table, table, np.empty(0), 0)
    plan = plan._replace(objective=half_deviance.address(example))
    longest = int(np.diff(points.first).max(initial=1))
    size = max(min(_POINTS_IN_TASK // max(longest, 1), count // 32), 1)
    with workers.stage("Fitting", None):
        workers.drive(fit_block, Block(points, plan, fits, longest, size), -(-count // size))
    return fits


def fit_one(points: Points, plan: Plan, workers: Workers) -> Fits:
    """One curve, with its log. Where a search is needed, it is far wider than a batch could afford."""
    rows, n, p = plan.rules.most_iterations + 1, len(points.y), len(plan.linear)
    fits = fit_points(points, plan, workers, rows)
    searched = np.isnan(plan.start).any() and plan.ready_made < 0
    if not (searched or (plan.persist and (fits.status[0] >= status.SINGULAR or plan.ready_made >= 0))):
        return fits
    every = slice(None, None, -(-n // 2000))  # a search needs the shape of the data, and not all of it
    thinned = len(points.y[every])
    copies = Points(
        thinned * np.arange(_SEARCHES + 1),
        np.ascontiguousarray(points.inputs[:, every]),
        np.ones_like(points.shared),
        np.tile(points.y[every], _SEARCHES),
        np.tile(points.weights[every], _SEARCHES),
    )
    draws = np.random.default_rng(1).random((_SEARCHES, 100 * min(p, 8), p, 4))
    start = plan.start if searched else np.full_like(plan.start, np.nan)
    wide = fit_points(copies, plan._replace(draws=draws, start=start, ready_made=-1, n_descents=3 + min(p, 8)), workers)
    values, deviance, codes = wide.values, wide.deviance, wide.status
    if searched and thinned == n:
        values, deviance, codes = (
            np.concatenate(pair) for pair in ((fits.values, values), (fits.deviance, deviance), (fits.status, codes))
        )
    score = np.nan_to_num(deviance, nan=np.inf) * np.where(codes < status.SINGULAR, 1 - 1e-8, 1)
    # Of fits that differ only by a symmetry, such as a width's sign or a turn of a phase, the plainest is taken.
    tied = np.flatnonzero(score <= score.min() + 1e-9 * abs(score.min()))
    best = min(tied, key=lambda i: ((values[i] < 0).sum(), np.log1p(np.abs(values[i])).sum()))
    if not np.isfinite(values[best]).all():
        return fits
    again = fit_points(points, plan._replace(start=values[best, None].copy()), workers, rows)
    welcome = again.status[0] < status.SINGULAR and (searched or fits.status[0] >= status.SINGULAR)
    return fits if again.deviance[0] >= fits.deviance[0] * (1 + (1e-8 if welcome else -1e-8)) else again
