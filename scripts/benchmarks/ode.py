"""The Bonny model beside CasADi with IPOPT, and SciPy shooting. Needs `pip install ".[bench]"`."""

import itertools
import logging
import os
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from harness import best_time, command, report, run_cases
from scipy.integrate import odeint
from scipy.optimize import least_squares

from scanfit import Run, ode
from scanfit.ode.homotopy.grid import search_grid
from scanfit.ode.homotopy.niches import Brood, r_of
from scanfit.ode.problem.loading import load
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.solving.search import Searcher
from scanfit.runtime.errors import Notes
from scanfit.runtime.workers import Workers

BONNY = Path(__file__).resolve().parents[2] / "data" / "bonny.toml"
T, D, E = np.loadtxt(BONNY.with_suffix(".csv"), delimiter=",", skiprows=1).T
OPTIMUM, STARTS, SHOTS = 4.528e-4, 30, 60


def slopes(cd, cde, ce, p):
    cmax, wD, wdD, wE, wed, wdem, wdec, we = (p[i] for i in range(8))
    bound = wE * 700 * cd + wed * ce * cd
    return (
        480 * (wD + wdD * cd) * (cmax - cd - cde) / cmax - bound,
        bound - (wdem + wdec) * cde,
        wdem * cde - wed * ce * cd - we * ce,
    )


def random_start(seed):
    """Eqs. E.1, E.2 and E.4. The problem file's guesses are the first two."""
    rng = np.random.default_rng(seed)
    ce = rng.uniform(np.maximum(E - D, 0), E)
    return np.append(D.max() * 10 ** rng.uniform(0, 2), 10 ** rng.uniform(-6, 1, 7)), np.array([D - E + ce, E - ce, ce])


def ipopt():
    """Seconds a start, and the share that reach the optimum, on backward Euler with log parameters."""
    import casadi

    q, x, scale = casadi.SX.sym("q", 8), casadi.SX.sym("x", len(T), 3), 1000.0
    states = [x[:, i] * scale for i in range(3)]
    right = slopes(*(state[1:] for state in states), casadi.exp(q))
    equations = casadi.vertcat(
        *((state[1:] - state[:-1] - np.diff(T) * slope) / scale for state, slope in zip(states, right, strict=True))
    )
    misfit = (
        casadi.sumsqr(states[0] + states[1] - D) / (D @ D) + casadi.sumsqr(states[1] + states[2] - E) / (E @ E)
    ) / 2
    options = {
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 300},
    }
    solver = casadi.nlpsol(
        "solver", "ipopt", {"x": casadi.vertcat(q, casadi.vec(x)), "f": 1e3 * misfit, "g": equations}, options
    )
    lower, reached, start = (
        np.concatenate([[np.log(D.max())], np.full(7, -np.inf), np.zeros(3 * len(T))]),
        0,
        time.perf_counter(),
    )
    for seed in range(STARTS):
        p, guess = random_start(seed)
        found = solver(x0=np.append(np.log(p), guess / scale), lbx=lower, lbg=0, ubg=0)
        reached += abs(float(found["f"]) / 1e3 / OPTIMUM - 1) < 0.003 and np.abs(found["g"].full()).max() < 1e-6
    return (time.perf_counter() - start) / STARTS, reached / STARTS


def shoot(seed):
    def residuals(z):
        p = np.exp(z[:8]).tolist()
        x = odeint(lambda x, t: slopes(*x.tolist(), p), np.exp(z[8:]), T).T
        return np.nan_to_num(
            np.append((x[0] + x[1] - D) / np.linalg.norm(D), (x[1] + x[2] - E) / np.linalg.norm(E)), nan=1e3
        ).clip(-1e3, 1e3)

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # LSODA's complaints
    (p, guess), start = random_start(seed), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        cost = least_squares(residuals, np.log(np.append(p, guess[:, 0])), diff_step=1e-5, max_nfev=100).cost
    return time.perf_counter() - start, cost < OPTIMUM


def first_held(seed, threads):
    """The time of the shortest whole run, counted in generations, that ends at the optimum."""
    for generations in range(1, 20):
        start = time.perf_counter()
        result = ode.fit(
            BONNY,
            scheme="backward-euler",
            search=ode.Search(generations=generations),
            seed=seed,
            run=Run(threads=threads),
        )
        if abs(result.misfit / OPTIMUM - 1) < 0.003:
            return time.perf_counter() - start
    return np.inf


def bonny():
    first_held(0, 2)
    ours, single = (np.mean([first_held(seed, threads) for seed in range(20)]) for threads in (2, 1))
    each, share = ipopt()
    report(
        "Time to the optimum, against IPOPT",
        ours,
        each / share,
        3,
        single,
        f"IPOPT: {share:.0%} of starts, {each:.3g} s each",
    )
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        seconds, reached = np.sum(list(pool.map(shoot, range(SHOTS))), axis=0)
    report(
        "Time to the optimum, against shooting",
        ours,
        seconds / max(reached, 1),
        100,
        single,
        f"SciPy: {reached:.0f} of {SHOTS} starts",
    )
    whole = np.mean(
        [best_time(lambda seed=seed: ode.fit(BONNY, seed=seed, run=Run(threads=2)), 1) for seed in range(3)]
    )
    report("The whole default run, against ten IPOPT starts", whole, 10 * each, 1)


def scaling():
    problem, data = load(BONNY, None, Notes())
    model = CompiledModel(
        problem, data.experiments, {name: entry.term for name, entry in data.observables.items()}, Notes()
    )
    for refine in (1, 1, 10):  # the first warms the cache
        grid = search_grid(model, data, "backward-euler", refine)
        with Workers(1) as workers:
            searcher = Searcher(grid, data, ode.Search(generations=1), np.random.default_rng(1), workers)
            start = time.perf_counter()
            searcher.run()
            seconds = (time.perf_counter() - start) / searcher.steps
            tracemalloc.start()  # sees the kernels' arrays too
            searcher.run()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        print(f"{grid.nodes[0].size} nodes: {1e6 * seconds:.0f} microseconds a step, {peak / 1e6:.2f} MB", flush=True)


def descents():
    """Both descents on the PDE from the same random starts, each up through lambda to 1/2.

    The cost of a level of r is the time spent on all starts, failed ones too, for each that reaches it.
    Nesterov's descent has ten times as long for a start, and the better of two ladders.
    """
    problem, data = load(BONNY.with_name("bonny_pde.toml"), None, Notes())
    model = CompiledModel(
        problem, data.experiments, {name: entry.term for name, entry in data.observables.items()}, Notes()
    )
    grid = search_grid(model, data, "trapezoid", 1)
    levels, long, short = (1e-2, 1e-3, 1e-5), np.logspace(-6, -1, 6), np.repeat([1e-3, 1e-2, 0.1], 2)

    def searcher(method, steps):
        return Searcher(grid, data, ode.Search(method=method, steps=steps), np.random.default_rng(1), Workers(1))

    def climb(searcher, start, ladder, limit):
        """Rows of seconds and r at lambda = 1/2."""
        momenta = np.append(start, 1.0)[None] if searcher.options.method == "nesterov" else np.ones((1, 1))
        brood = Brood(start[None].copy(), np.ones((1, 2)), np.ones(1), np.full(1, np.inf), momenta)
        rows, began = [], time.perf_counter()
        for odds in itertools.chain(ladder, itertools.repeat(1.0)):
            brood.odds[:] = odds
            r = float(r_of(searcher.descend(brood)[0], np.array(1.0)))
            rows.append((time.perf_counter() - began, r))
            brood.fresh[:] = 0
            if r <= min(levels) or rows[-1][0] > limit:
                return np.array(rows)

    def cost(climbs, level):
        """Seconds for each success, and their number."""
        spent = sum(rows[np.append(rows[:-1, 1] <= level, True).argmax(), 0] for rows in climbs)
        reached = sum((rows[:, 1] <= level).any() for rows in climbs)
        return spent / max(reached, 1), reached

    newton, accelerated = searcher("gauss-newton", 20), searcher("nesterov", 1500)
    starts = newton.starts(8)
    for each in (newton, accelerated):
        climb(each, starts[0], [], 0)
    ours = [climb(newton, start, long, 2.5) for start in starts]
    peers = [[climb(accelerated, start, ladder, 25) for start in starts] for ladder in (long, short)]
    for level in levels:
        (own, count), (peer, reached) = cost(ours, level), min(cost(climbs, level) for climbs in peers)
        note = f"{count} and {reached} of {len(starts)} starts" + ", so the ratio is a lower bound" * (not reached)
        target = 20 if level == min(levels) else None
        report(f"r = {level:g} on the PDE, against the thesis's descent", own, peer, target, note=note)


def whole_pde():
    seconds, peak = command("ode", "fit", BONNY.with_name("bonny_pde.toml"), "--seed", 1)
    print(f"The whole fit of the PDE: {seconds:.0f} s, {peak:.2f} GB (limit 2)", flush=True)


def compiling():
    cold, _, warm = (command("ode", "fit", BONNY, cold=cold)[0] for cold in (True, False, False))
    print(f"ode fit: first run {cold:.0f} s, later runs {warm:.2g} s", flush=True)


if __name__ == "__main__":
    logging.disable()
    run_cases({case.__name__: case for case in (bonny, scaling, descents, whole_pde, compiling)})
