"""`calibrate`: an assay's model from a dilution plate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from scanfit.assay.model import Model, as_model
from scanfit.assay.plates import Layout, read_for_model
from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.optimize import Solution, jacobian, least_squares
from scanfit.optimize.status import covariance_of
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, counted, listing

NAMES = ("replication", "match1", "match2", "maximum1", "maximum2", "midpoint1", "midpoint2", "pcr_maximum")
_LOWER = np.array([1 + 1e-9, 0.5 + 1e-9, 0.5 + 1e-9, *[1e-300] * 5])
_UPPER = np.array([2, 1, 1, *[np.inf] * 5])
_LEAST_BLANKS = 8  # which give the noise's spread to about a quarter
_LEAST_CONCENTRATIONS = 4  # of each allele: its curve has a height, a midpoint and a crosstalk, and one is to spare
_NO_SIGNAL = 0.02  # of the dimmest wells' reading; a predicted signal below this is lost in the noise
_WELL_DESCRIBED = 1.5  # the residuals' spread over the blanks', up to which the noise is all there is
_LOWEST_NOISE = 4  # standard deviations of its logarithm below the mean
_FLAT = 1e-6  # a singular value, over the largest, that finite differences cannot tell from zero
_STARTS_TRIED = 3
_DIRECTION = (
    "Multiplying the PCR maximum, both midpoints and replication^{cycles:g} by one factor changes no prediction, "
    "so the data cannot determine that direction."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CalibrationResult(Result):
    """A calibrated assay.

    Attributes
    ----------
    model
        What `infer` takes; `model.save(path)` writes its file.
    names, values, errors
        The fitted parameters, and then the noise's. An error is NaN for what is undetermined or on a bound.
    residual_ratio
        The residuals' spread over the blanks'. Well above 1, the model does not describe the plate.
    """

    kind: ClassVar[str] = "assay.calibration"
    converged: bool
    message: str
    model: Model
    names: tuple[str, ...] = axes("parameter")
    values: Floats = axes("parameter")
    errors: Floats = axes("parameter")
    undetermined: tuple[str, ...]
    n_blanks: int
    residual_ratio: float
    channels: tuple[str, ...] = axes("channel")
    concentrations: Floats = axes("well", "allele")
    readings: Floats = axes("well", "channel", units="fluorescence")

    def _columns(self) -> Columns:
        return {"parameter": self.names, "value": self.values, "se": self.errors}

    def _summary(self) -> dict[str, Any]:
        summary = {
            name: getattr(self, name) for name in ("converged", "message", "undetermined", "n_blanks", "residual_ratio")
        }
        return summary | {"parameters": {row.pop("parameter"): row for row in records(self._columns())}}

    def _text(self) -> str:
        heading = (
            f"{counted(len(self.readings), 'well')}, {self.n_blanks} taken as blanks; the residuals are "
            f"{self.residual_ratio:.2f} times the noise"
        )
        table = text_table(self._columns(), {"value": ".6g", "se": ".3g"})
        return f"{heading}\n{'' if self.converged else 'Not converged. '}{self.message}\n\n{table}"


def _fields(model: Model, p: Floats) -> dict[str, Any]:
    return {
        "pcr_replication": p[0],
        "ldr_match": tuple(p[1:3]),
        "fma_maximum": tuple(p[3:5]),
        "fma_midpoint": tuple(p[5:7]),
        "pcr_maximum": p[7] if len(p) > 7 else model.pcr_maximum,
    }


def _signal(model: Model, p: Floats, x: Floats) -> Floats:
    """Without the checks of a `Model`, which a difference step beside a bound would fail."""
    return Model.signal(SimpleNamespace(**vars(model) | _fields(model, p)), x)  # type: ignore[arg-type]


def calibrate(
    data: Any,
    channels: Sequence[str] | None = None,
    *,
    concentrations: Sequence[str] = ("x1", "x2"),
    model: Model | PathLike | None = None,
    free_maximum: bool = False,
    layout: Layout | None = None,
) -> CalibrationResult:
    """Estimate the noise from the blanks, and then the model's parameters from wells of known concentration.

    Parameters
    ----------
    data, channels, layout
        As for `call`. Wells with no template are blanks without being marked.
    concentrations
        The columns that hold the two alleles' known concentrations.
    model
        Gives the protocol's constants, the PCR maximum and the prior; by default the thesis's, with no prior.
    free_maximum
        Fit the PCR maximum too. It, the replication and the midpoints are then undetermined.
    """
    notes = Notes()
    layout = layout or Layout()
    base = as_model(model)
    plate = read_for_model(data, channels, layout, notes)
    frame, wells = plate.frame, plate.wells
    if len(concentrations) != 2:
        raise InputError("Name two columns of concentrations, such as x1,x2.")
    x = np.where(plate.blanks[:, None], 0.0, np.column_stack([frame.numeric(name) for name in concentrations]))
    for row in np.flatnonzero(((x < 0) | np.isinf(x)).any(axis=1))[:1]:
        raise InputError(f"{frame.place(row)}: a concentration must be zero or a positive number.")
    used = (wells.flags == "") & ~np.isnan(x).any(axis=1)
    if count := int(np.isnan(x).any(axis=1).sum()):
        notes.warn(f"Left out {counted(count, 'well')} without a concentration.")
    x, y = x[used], wells.readings[used]
    if min(len(np.unique(x[:, 0])), len(np.unique(x[:, 1]))) < _LEAST_CONCENTRATIONS:
        raise InputError("A calibration needs at least four concentrations of each allele.")
    positive = (y > 0).all(axis=1)  # as lognormal noise is
    blanks = (x == 0).all(axis=1) & positive
    background = y[blanks].mean(axis=0) if blanks.any() else np.quantile(y, 0.1, axis=0)
    found = _least_squares(base, x, y, background, free_maximum)
    if blanks.sum() < _LEAST_BLANKS:
        blanks = (_signal(base, found.x, x) < _NO_SIGNAL * np.quantile(y, 0.05, axis=0)).all(axis=1) & positive
        if blanks.sum() < _LEAST_BLANKS:
            raise InputError(
                f"The noise needs at least {_LEAST_BLANKS} blanks, or wells too dilute to give a signal; there "
                f"are {blanks.sum()}."
            )
        notes.info(
            f"There are few blanks, so the noise comes from the {blanks.sum()} wells that are too dilute to "
            "give a signal."
        )
    mu, sigma = np.log(y[blanks]).mean(axis=0), np.log(y[blanks]).std(axis=0, ddof=1)
    if not (sigma > 1e-9).all():
        raise InputError("The blanks all read the same, so they say nothing about the noise.")
    mean = np.exp(mu + sigma**2 / 2)
    spread = mean * np.sqrt(np.expm1(sigma**2))

    def plain(p: Floats) -> Floats:
        return np.asarray(((_signal(base, p, x) + mean - y) / spread).ravel())

    def lognormal(p: Floats) -> Floats:
        """Half the sum of squares of these is the negative log-likelihood.

        Far below the noise, the logarithm goes on straight.
        """
        noise = y - _signal(base, p, x)
        edge = np.exp(mu - _LOWEST_NOISE * sigma)
        logarithm = np.log(np.maximum(noise, edge)) + np.minimum(noise / edge - 1, 0)
        return np.asarray(((logarithm - mu) / sigma + sigma).ravel())

    bounds = _LOWER[: len(found.x)], _UPPER[: len(found.x)]
    found = least_squares(plain, found.x, bounds=bounds, method="combined")
    ratio = float(np.sqrt(np.mean(plain(found.x).reshape(-1, 2)[~blanks] ** 2)))
    # The likelihood makes more of the data than least squares does, but only if the noise is all there is.
    residuals, variance = (lognormal, 1.0) if ratio < _WELL_DESCRIBED else (plain, ratio**2)
    found = least_squares(residuals, found.x, bounds=bounds, method="combined")
    if ratio >= _WELL_DESCRIBED:
        notes.warn(
            f"The residuals are {ratio:.1f} times the blanks' noise. Concentrations inferred with this model "
            "will look too certain."
        )
    held = (found.x <= bounds[0]) | (found.x >= bounds[1])
    names = np.array(NAMES[: len(found.x)], object)
    errors = np.full(len(names), np.nan)
    undetermined = np.zeros(len(names), bool)
    covariance, undetermined[~held] = covariance_of(jacobian(residuals, found.x)[:, ~held], _FLAT)
    errors[~held] = np.sqrt(np.diag(covariance) * variance)
    notes.info(
        _DIRECTION.format(cycles=base.pcr_cycles)
        + ("" if free_maximum else f" The PCR maximum is held at {base.pcr_maximum:g}.")
    )
    for mask, text in ((undetermined, "The data do not determine"), (held, "On a physical bound:")):
        if mask.any():
            notes.warn(f"{text} {listing(names[mask])}.")
    fitted = replace(base, **_fields(base, found.x), noise_mu=tuple(mu), noise_sigma=tuple(sigma))
    flat_as_expected = found.status == "singular" and free_maximum
    return CalibrationResult(
        converged=found.converged or flat_as_expected,
        message="Converged, but for the direction that no data determine." if flat_as_expected else found.message,
        model=fitted,
        names=(*names, "mu1", "mu2", "sigma1", "sigma2"),
        values=np.concatenate([found.x, mu, sigma]),
        errors=np.concatenate([errors, sigma / np.sqrt(blanks.sum()), sigma / np.sqrt(2 * blanks.sum() - 2)]),
        undetermined=tuple(names[undetermined]),
        n_blanks=int(blanks.sum()),
        residual_ratio=ratio,
        channels=wells.channels,
        concentrations=x,
        readings=y,
        notes=tuple(notes),
        provenance=provenance(
            {"model": base, "layout": layout, "concentrations": concentrations, "free_maximum": free_maximum},
            frame.inputs,
        ),
    )


def _least_squares(model: Model, x: Floats, y: Floats, background: Floats, free_maximum: bool) -> Solution:
    """From the best of a coarse grid over the two scales that set where the curves rise."""

    def residuals(p: Floats) -> Floats:
        return np.asarray((_signal(model, p, x) + background - y).ravel())

    gain = model.pcr_maximum * model.ldr_cycles / (model.pcr_dilution * model.ldr_dilution)
    top = np.maximum(y.max(axis=0) - background, 1e-300)

    def start(half: float, share: float) -> Floats:
        """The PCR is half saturated at the concentration `half`, and the midpoints are at a `share` of its yield."""
        values = {
            "replication": np.clip((model.pcr_maximum / half) ** (1 / model.pcr_cycles), 1.001, 2),
            "matches": [0.9, 0.9],
            "maxima": top * (1 + share**2),
            "midpoints": [gain * share, gain * share],
        }
        if free_maximum:
            values["pcr_maximum"] = model.pcr_maximum
        return np.hstack(list(values.values()))

    halves = np.geomspace(x[x > 0].min(), x.max(), 25)
    starts = [start(half, share) for half in halves for share in (0.03, 0.1, 0.3, 1)]
    starts.sort(key=lambda p: float(np.sum(residuals(p) ** 2)))
    bounds = _LOWER[: len(starts[0])], _UPPER[: len(starts[0])]
    return min(
        (
            least_squares(residuals, p, bounds=bounds, method="combined", max_iterations=200)
            for p in starts[:_STARTS_TRIED]
        ),
        key=lambda found: found.value,
    )
