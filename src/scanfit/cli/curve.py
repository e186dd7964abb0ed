"""`scanfit curve`."""

import re
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from scanfit.cli.common import LongOutput, Reading, assignments, command_group, grouped, split, split_numbers
from scanfit.runtime.errors import InputError

app = command_group("Fit one curve or a million.")

Text = str | None


@app.command()
@grouped
def fit(
    data: Annotated[Path, Argument(help="A table; or an HDF5 file with a table, or with a row for each curve.")],
    model: Annotated[
        str,
        Option(
            help="Such as 'y ~ b1*x/(b2 + x)'. Ready-made, as in 'y ~ hill(x)': michaelis_menten, hill, "
            "logistic4, exponential, gaussian. A column's name with spaces or signs goes in backticks: `Dose (mg/L)`."
        ),
    ],
    reading: Reading,
    output: LongOutput,
    start: Annotated[Text, Option(help="Such as b1=1,b2=0.75. Any that are left out are searched for.")] = None,
    fix: Annotated[Text, Option(help="Parameters to hold, such as b2=1.")] = None,
    bounds: Annotated[Text, Option(help="Such as b1=0:10,b2=0:.")] = None,
    by: Annotated[Text, Option(help="Fit a curve for each value of these columns.")] = None,
    family: Annotated[Text, Option(help="normal, binomial or poisson. A response of 0 and 1 is recognised.")] = None,
    trials: Annotated[Text, Option(help="The column of a binomial count's trials.")] = None,
    sigma: Annotated[Text, Option(help="A column of known standard deviations.")] = None,
    weights: Annotated[Text, Option(help="A column of relative weights.")] = None,
    information: Annotated[str, Option(help="What errors come from: expected, observed or scores.")] = "expected",
    derive: Annotated[
        list[str] | None, Option(help="A quantity to report, such as 'ed50=-a/b'. May be repeated.")
    ] = None,
    profile: Annotated[bool, Option("--profile", help="Give profile-likelihood intervals.")] = False,
    level: Annotated[float, Option(help="Of intervals and bands.")] = 0.95,
    method: Annotated[
        str, Option(help="auto, hook, dogleg, combined, line-search, marquardt, levenberg or gauss-newton.")
    ] = "auto",
    max_iterations: Annotated[int, Option(help="The most iterations.")] = 2000,
    log: Annotated[bool, Option("--log", help="Print the iteration log on stderr.")] = False,
    dataset: Annotated[Text, Option(help="The table or the group to read in an HDF5 file.")] = None,
) -> None:
    """Fit a formula by least squares or maximum likelihood."""
    from scanfit import curve
    from scanfit.curve.sources import holds_curves

    output.check(data)
    solver = curve.Solver(
        start=assignments(start, "--start"),
        fixed=assignments(fix, "--fix"),
        bounds=dict(map(_bound, split(bounds))),
        method=method,
        max_iterations=max_iterations,
    )
    noise = curve.Noise(family=family, trials=trials, sigma=sigma, weights=weights, information=information)
    if by or holds_curves(data, dataset):
        if derive or profile or log:
            raise InputError(
                "--derive, --profile and --log are for one curve. In a batch, write the model in terms of the "
                "quantity that you want."
            )
        output.conclude(
            curve.fit_many(
                data, model, by=split(by), solver=solver, noise=noise, dataset=dataset, out=output.out, run=output.run
            )
        )
        return
    if not all(re.fullmatch(r"[^=]+=.+", text) for text in derive or ()):
        raise InputError("--derive takes a name and a formula, such as 'ed50=-a/b'.")
    derived = {name.strip(): formula for name, _, formula in (text.partition("=") for text in derive or ())}
    result = curve.fit(
        data,
        model,
        solver=solver,
        noise=noise,
        derived=derived,
        profile=profile,
        level=level,
        dataset=dataset,
        run=output.run,
    )
    if log:
        print(result.log_text(), file=sys.stderr)
    output.store_and_deliver(result)


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    if not (match := re.fullmatch(r"([^=]+)=([^:]*):([^:]*)", text)):
        raise InputError(f"--bounds takes NAME=LOW:HIGH, where either may be empty, and not '{text}'.")
    low, high = (next(iter(split_numbers(side, "--bounds")), None) for side in (match[2], match[3]))
    return match[1].strip(), (low, high)
