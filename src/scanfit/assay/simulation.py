"""`simulate`: field samples, or the dilution and mixing plate."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.assay.model import Model, as_model
from scanfit.assay.plates import STATES
from scanfit.io.output import Columns, PathLike, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, unknown
from scanfit.runtime.memory import require_memory
from scanfit.runtime.seeds import resolve_seed

# The thesis's population (section 6.2) and its dilution plate.
_PREVALENCE = (0.3144, 0.2273)
_CAPACITY = 110.4945
_STOCK = 1e6
_PLATE_BLANKS = 70
_MOST_WELLS = 10_000_000  # some 4 GB
_BYTES_A_WELL = 400


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SimulationResult(Result):
    """Simulated wells. Their table has the channels X and Y, and the truth as x1, x2, true_state and blank."""

    kind: ClassVar[str] = "assay.simulation"
    concentrations: Floats = axes("well", "allele")
    readings: Floats = axes("well", "channel", units="fluorescence")
    blank: Array = axes("well")

    @property
    def states(self) -> Array:
        return np.array(STATES, object)[(self.concentrations > 0) @ [1, 2]]

    def _columns(self) -> Columns:
        (x1, x2), (first, second) = self.concentrations.T, self.readings.T
        return {
            "well": np.arange(1, len(x1) + 1),
            "X": first,
            "Y": second,
            "x1": x1,
            "x2": x2,
            "true_state": self.states,
            "blank": self.blank.astype(int),
        }

    def _summary(self) -> dict[str, Any]:
        return {"wells": len(self.blank), "seed": self.provenance.seed, "data": self._columns()}

    def _text(self) -> str:
        head = {name: column[:10] for name, column in self._columns().items()}
        return (
            f"{len(self.blank):,} wells, seed {self.provenance.seed}; the first of "
            f"them:\n\n{text_table(head, {'x1': '.4g', 'x2': '.4g'})}"
        )


def simulate(
    model: Model | PathLike | None = None,
    *,
    design: str = "field",
    wells: int = 264,
    blanks: int | None = None,
    seed: int | None = None,
) -> SimulationResult:
    """Simulate an assay, by default the thesis's.

    Parameters
    ----------
    design
        "field": `wells` samples from the four-state prior (eq. 4.0.4). "plate": ten tenfold dilutions
        and a blank of each strain, mixed 11 by 11, each concentration up to a tenth above its nominal value.
    blanks
        More wells without template: by default 70 for a plate, and none for the field.
    """
    model = as_model(model)
    seed = resolve_seed(seed)
    rng = np.random.default_rng(seed)
    if blanks is None:
        blanks = _PLATE_BLANKS if design == "plate" else 0
    if design not in ("field", "plate"):
        raise unknown("design", design, ("field", "plate"))
    require_memory(_BYTES_A_WELL * (wells + blanks), f"Simulating {wells:,} wells", "Ask for fewer.")
    if not (1 <= wells <= _MOST_WELLS and 0 <= blanks <= _MOST_WELLS):
        raise InputError(f"The numbers of wells and of blanks must be at most {_MOST_WELLS:,}, with at least one well.")
    if design == "plate":
        series = np.append(_STOCK * 10.0 ** -np.arange(10), 0)
        x = np.array(np.meshgrid(series, series, indexing="ij")).reshape(2, -1).T * rng.uniform(1, 1.1, (121, 2))
    else:
        present = rng.random((wells, 2)) < (model.prior_prevalence or _PREVALENCE)
        shares = 1 - rng.random((wells, 2))
        folded = present.all(axis=1) & (shares.sum(axis=1) > 1)  # a square folded in two is an even triangle
        x = (model.prior_capacity or _CAPACITY) * present * np.where(folded[:, None], 1 - shares, shares)
    blank = np.append((x == 0).all(axis=1) & (design == "plate"), np.ones(blanks, bool))
    x = np.vstack([x, np.zeros((blanks, 2))])
    readings = model.signal(x) + rng.lognormal(model.noise_mu, model.noise_sigma, x.shape)
    return SimulationResult(
        concentrations=x,
        readings=readings,
        blank=blank,
        notes=(),
        provenance=provenance({"model": model, "design": design}, "{}", seed),
    )
