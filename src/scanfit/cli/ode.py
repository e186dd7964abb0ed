"""`scanfit ode`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from scanfit.cli.common import (
    Export,
    LongOutput,
    Output,
    Reading,
    assignments,
    command_group,
    grouped,
    split,
    split_numbers,
)
from scanfit.runtime.errors import InputError

app = command_group("Fit ordinary and partial differential equations, with no starting guess.")

ProblemFile = Annotated[Path, Argument(help="The problem file: TOML, or PEtab's YAML.")]
DataFile = Annotated[Path | None, Option(help="A table or an HDF5 file, in place of the problem's own.")]
PetabFolder = Annotated[Path | None, Option(help="A folder for PEtab's parameter and simulation tables.")]
_MOST_POINTS = 10_000_000


@dataclass(kw_only=True)
class Given:
    values: Annotated[str | None, Option(help="Parameters and initial values, such as k=0.5,x=10.")] = None
    fitted: Annotated[Path | None, Option("--from", help="Take the values from this stored fit.")] = None

    def by_name(self) -> dict[str, float]:
        import scanfit
        from scanfit import ode

        stored = scanfit.load(self.fitted) if self.fitted else None
        if self.fitted and not isinstance(stored, ode.FitResult):
            raise InputError(f"{self.fitted} does not hold an ODE fit.")
        return (stored.parameters if isinstance(stored, ode.FitResult) else {}) | assignments(self.values, "--values")


@dataclass(kw_only=True)
class Fitting:
    data: DataFile = None
    scheme: Annotated[str, Option(help="auto, backward-euler, trapezoid or simpson.")] = "auto"
    refine: Annotated[int | None, Option(help="Panels between neighbouring data.")] = None
    method: Annotated[str, Option(help="gauss-newton, nesterov, single-niche or shooting.")] = "gauss-newton"
    niches: Annotated[int | None, Option(help="Values of lambda: by default 37, or 13 for a PDE.")] = None
    generations: Annotated[int, Option(help="The most generations.")] = 50
    steps: Annotated[int | None, Option(help="The most steps in one descent.")] = None
    shooting: Annotated[bool, Option(help="Whether shooting runs beside the niches of gauss-newton.")] = True
    time_limit: Annotated[float | None, Option(help="Seconds, after which the search ends with its best.")] = None

    def arguments(self, output: Output) -> dict[str, Any]:
        from scanfit import ode

        search = ode.Search(
            method=self.method,
            niches=self.niches,
            generations=self.generations,
            steps=self.steps,
            shooting=self.shooting,
            time_limit=self.time_limit,
        )
        grid = {"scheme": self.scheme, "refine": self.refine}
        return {"data": self.data, **grid, "search": search, "seed": output.seed, "run": output.run}


@app.command()
@grouped
def fit(
    problem: ProblemFile,
    fitting: Fitting,
    reading: Reading,
    output: LongOutput,
    bootstrap: Annotated[int, Option(help="Refits for 95% intervals.")] = 0,
    profile: Annotated[bool, Option("--profile", help="Give 95% profile-likelihood intervals.")] = False,
    profile_of: Annotated[str | None, Option(help="The same for just these values, such as k1,k2.")] = None,
    identities: Annotated[bool, Option("--identities", help="Also show the homotopy and its identities.")] = False,
    petab: PetabFolder = None,
) -> None:
    """Fit a model's parameters and initial values."""
    from scanfit import ode

    output.check(problem, fitting.data)
    _check_petab(problem, petab, fitting.data)
    asked: dict[str, Any] = {"bootstrap": bootstrap, "profile": split(profile_of) or profile, "identities": identities}
    try:
        result = ode.fit(problem, **asked, **fitting.arguments(output))
    except KeyboardInterrupt as interrupt:
        if (best := getattr(interrupt, "result", None)) is not None:  # it is shown, but replaces no file
            Export(json=output.json, quiet=output.quiet).deliver(best)
        raise
    try:
        output.store_and_deliver(result)
    finally:  # also if it has not converged
        if petab:
            ode.write_petab(problem, result.parameters, petab, data=fitting.data)


def _check_petab(problem: Path, folder: Path | None, data: Path | None) -> None:
    if folder:
        from scanfit.ode.export import require_petab_folder

        require_petab_folder(problem, folder, data)


@app.command()
@grouped
def evaluate(
    problem: ProblemFile,
    given: Given,
    reading: Reading,
    output: Output,
    data: DataFile = None,
    petab: PetabFolder = None,
) -> None:
    """Give the misfit and the likelihood at given values, without fitting."""
    from scanfit import ode

    output.check(problem, given.fitted, data)
    _check_petab(problem, petab, data)
    result = ode.evaluate(problem, given.by_name(), data)
    output.store_and_deliver(result)
    if petab:
        ode.write_petab(problem, result.parameters, petab, data=data)


@app.command()
@grouped
def compare(
    problems: Annotated[list[Path], Argument(help="The rival models' problem files.")],
    fitting: Fitting,
    reading: Reading,
    output: LongOutput,
    zero: Annotated[str | None, Option(help="Parameters to set to zero, one at a time.")] = None,
) -> None:
    """Rank models by how well they fit the same data."""
    from scanfit import ode

    output.check(*problems, fitting.data)
    output.store_and_deliver(ode.compare(problems, zero=split(zero), **fitting.arguments(output)))


@app.command()
@grouped
def simulate(
    problem: ProblemFile,
    given: Given,
    reading: Reading,
    output: Output,
    times: Annotated[str | None, Option(help="START:STOP:COUNT, or a list. By default, those of the data.")] = None,
    positions: Annotated[str | None, Option(help="The same, in the space of a PDE.")] = None,
    noise: Annotated[float, Option(help="The standard deviation of noise on the observables.")] = 0.0,
    relative_noise: Annotated[float, Option(help="The same, as a share of each value.")] = 0.0,
    stated_noise: Annotated[bool, Option("--stated-noise", help="Add the noise that the problem states.")] = False,
) -> None:
    """Integrate a model. With --csv, the table is data that `fit` reads."""
    from scanfit import ode

    output.check(problem, given.fitted)
    output.store_and_deliver(
        ode.simulate(
            problem,
            given.by_name(),
            times=_points(times, "--times"),
            positions=_points(positions, "--positions"),
            noise=noise,
            relative_noise=relative_noise,
            seed=output.seed,
            stated_noise=stated_noise,
        )
    )


def _points(text: str | None, flag: str) -> Any:
    import numpy as np

    if text is None:
        return None
    points = split_numbers(text.replace(":", ","), flag)
    if ":" not in text:
        return points
    if len(points) != 3 or not 2 <= points[2] <= _MOST_POINTS:
        raise InputError(f"{flag} takes START:STOP:COUNT, with a count from 2 to {_MOST_POINTS:,}; or a list.")
    return np.linspace(points[0], points[1], int(points[2]))


def _ranges(text: str, flag: str) -> list[tuple[int, int]]:
    pairs = [split_numbers(item.replace(":", ","), flag) for item in split(text)]
    if not pairs or any(len(pair) != 2 or not all(value.is_integer() for value in pair) for pair in pairs):
        raise InputError(f"{flag} takes frames as FIRST:STOP, counted from 0, not '{text}'.")
    return [(int(first), int(stop)) for first, stop in pairs]


@app.command()
@grouped
def extract(
    stack: Annotated[Path, Argument(help="An HDF5 file with two channels of images.")],
    output: Output,
    dark: Annotated[str, Option(help="Frames that hold only background, as FIRST:STOP, counted from 0.")],
    flat: Annotated[str, Option(help="Frames in which the specimen is even, which show the illumination.")],
    frames: Annotated[str | None, Option(help="Frames for the time course; or several ranges to choose from.")] = None,
    dataset: Annotated[str | None, Option(help="The stack's dataset, or one for each channel.")] = None,
    names: Annotated[str | None, Option(help="What to call the two channels.")] = None,
    interval: Annotated[float, Option(help="The time between frames.")] = 1.0,
    scale: Annotated[str | None, Option(help="For each channel, the density that a camera unit stands for.")] = None,
    flat_density: Annotated[str | None, Option(help="Or each channel's known density in the flat frames.")] = None,
    shift: Annotated[str | None, Option(help="ROWS,COLUMNS by which the second channel is off, if known.")] = None,
    area: Annotated[float, Option(help="Pixels in the disk.")] = 1000.0,
    smoothing_area: Annotated[float, Option(help="Pixels that are averaged before evenness is judged.")] = 100.0,
) -> None:
    """Turn a two-channel image stack into the time course of its most even disk."""
    from scanfit import ode

    def pair(text: str | None, flag: str) -> list[float] | None:
        return None if text is None else split_numbers(text, flag)

    output.check(stack)
    optics = ode.Optics(
        dark=_ranges(dark, "--dark")[0],
        flat=_ranges(flat, "--flat")[0],
        scale=pair(scale, "--scale"),
        flat_density=pair(flat_density, "--flat-density"),
        shift=pair(shift, "--shift"),
    )
    output.store_and_deliver(
        ode.extract(
            stack,
            optics,
            frames=_ranges(frames, "--frames") if frames else None,
            dataset=split(dataset) or None,
            names=split(names) or None,
            interval=interval,
            area=area,
            smoothing_area=smoothing_area,
            run=output.run,
        )
    )
