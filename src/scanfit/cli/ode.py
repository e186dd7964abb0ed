"""`scanfit ode`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from scanfit.cli.common import Output, assignments, command_group, grouped, split_numbers
from scanfit.runtime.errors import InputError

app = command_group("Fit differential equations, with no starting guess.")

ProblemFile = Annotated[Path, Argument(help="The problem file (TOML).")]


@app.command()
@grouped
def fit(
    problem: ProblemFile,
    output: Output,
    data: Annotated[Path | None, Option(help="A table or an HDF5 file, in place of the problem's own.")] = None,
    scheme: Annotated[str, Option(help="auto, backward-euler, trapezoid or simpson.")] = "auto",
    refine: Annotated[int | None, Option(help="Panels between neighbouring times of the data.")] = None,
    bootstrap: Annotated[int, Option(help="Refits for 95% intervals.")] = 0,
    method: Annotated[str, Option(help="gauss-newton, nesterov or single-niche.")] = "gauss-newton",
    niches: Annotated[int, Option(help="Values of lambda.")] = 37,
    generations: Annotated[int, Option(help="The most generations.")] = 50,
    steps: Annotated[int | None, Option(help="The most steps in one descent.")] = None,
) -> None:
    """Fit a model's parameters and initial values."""
    from scanfit import ode

    output.check(problem, data)
    search = ode.Search(method=method, niches=niches, generations=generations, steps=steps)
    output.store_and_deliver(
        ode.fit(
            problem,
            data,
            scheme=scheme,
            refine=refine,
            search=search,
            bootstrap=bootstrap,
            seed=output.seed,
            run=output.run,
        )
    )


@app.command()
@grouped
def simulate(
    problem: ProblemFile,
    output: Output,
    values: Annotated[str | None, Option(help="Parameters and initial values, such as k=0.5,x=10.")] = None,
    fitted: Annotated[Path | None, Option("--from", help="Take the values from this stored fit.")] = None,
    times: Annotated[str | None, Option(help="START:STOP:COUNT, or a list. By default, those of the data.")] = None,
    noise: Annotated[float, Option(help="The standard deviation of noise on the observables.")] = 0.0,
    relative_noise: Annotated[float, Option(help="The same, as a share of each value.")] = 0.0,
) -> None:
    """Integrate a model. With --csv, the table is data that `fit` reads."""
    import numpy as np

    import scanfit
    from scanfit import ode

    output.check(problem, fitted)
    stored = scanfit.load(fitted) if fitted else None
    if fitted and not isinstance(stored, ode.FitResult):
        raise InputError(f"{fitted} does not hold an ODE fit.")
    grid = None if times is None else np.array(split_numbers(times.replace(":", ","), "--times"))
    if grid is not None and ":" in (times or ""):
        if len(grid) != 3 or not 2 <= grid[2] <= 1e7:
            raise InputError("--times takes START:STOP:COUNT, with a count from 2 to 10,000,000; or a list.")
        grid = np.linspace(grid[0], grid[1], int(grid[2]))
    given = (stored.parameters if isinstance(stored, ode.FitResult) else {}) | assignments(values, "--values")
    output.store_and_deliver(
        ode.simulate(problem, given, times=grid, noise=noise, relative_noise=relative_noise, seed=output.seed)
    )
