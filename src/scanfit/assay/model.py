"""The PCR, LDR and FMA model of Kouri (2008, chapter 3), and its file."""

import math
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from scanfit.io.output import PathLike, replacing
from scanfit.io.settings import Settings
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, unknown

_GAS_CONSTANT = {"kcal": 1.987204e-3, "kj": 8.314463e-3}  # for each mole and kelvin
_PAIRS = ("ldr_match", "fma_maximum", "fma_midpoint", "noise_mu", "noise_sigma", "prior_prevalence")
# Each range is open below and closed above.
_POSITIVE = (0, 1e300)
_RANGES = {
    "pcr_replication": (1, 2),  # a cycle at most doubles the template
    "ldr_match": (0.5, 1),  # a primer prefers its own allele
    "noise_mu": (-700, 700),  # beyond this, its exponential is no double
    "prior_prevalence": (-1e-300, 1),  # zero is allowed
}
_SATURATED = 0.999  # of a stage's maximum; the inverse is infinite at 1


@dataclass(frozen=True, kw_only=True)
class Model:
    """An assay. Each field is a section and a key of the model file; the defaults are the thesis's.

    A pair has a value for each allele, or for its channel. The noise is additive and lognormal. Of the
    prior, whatever is None is estimated from the samples.
    """

    pcr_replication: float = 1.95
    pcr_maximum: float = 1.806e12
    pcr_cycles: float = 35
    pcr_dilution: float = 25
    ldr_match: tuple[float, ...] = (0.94, 0.92)
    ldr_cycles: float = 32
    ldr_dilution: float = 15
    fma_maximum: tuple[float, ...] = (9000, 11000)
    fma_midpoint: tuple[float, ...] = (2.3e10, 2.5e10)
    fma_exponent: float = 2
    noise_mu: tuple[float, ...] = (4.4153, 4.6019)
    noise_sigma: tuple[float, ...] = (0.4185, 0.3543)
    prior_prevalence: tuple[float, ...] | None = None
    prior_capacity: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None and field.name.startswith("prior"):
                continue
            array = np.asarray(value)
            low, high = _RANGES.get(field.name, _POSITIVE)
            shape = (2,) if field.name in _PAIRS else ()
            if array.dtype.kind not in "fiu" or array.shape != shape or not ((array > low) & (array <= high)).all():
                raise _out_of_range(field.name, value)
            object.__setattr__(self, field.name, tuple(map(float, array)) if array.ndim else float(array))

    def signal(self, concentrations: ArrayLike) -> Floats:
        """The fluorescence without its noise. Both have the two alleles on their last axis."""
        x = np.asarray(concentrations, float)
        ligated = (x / (x + half_saturation(self))) @ ligation(self).T
        return np.asarray(self.fma_maximum * ligated**self.fma_exponent / (1 + ligated**self.fma_exponent))

    def save(self, path: PathLike) -> None:
        """Write the model file."""
        sections: dict[str, list[str]] = {}
        for field in fields(self):
            if (value := getattr(self, field.name)) is not None:
                section, _, key = field.name.partition("_")
                sections.setdefault(section, []).append(
                    f"{key} = {list(value) if isinstance(value, tuple) else value!r}\n"
                )
        with replacing(path) as draft:
            draft.write_text("\n".join(f"[{section}]\n{''.join(lines)}" for section, lines in sections.items()))


def _out_of_range(name: str, value: object) -> InputError:
    low, high = _RANGES.get(name, _POSITIVE)
    wanted = "two numbers" if name in _PAIRS else "a number"
    if name != "noise_mu":
        wanted += f" above {round(low, 9) + 0:g}"
        if high < _POSITIVE[1]:
            wanted += f" and at most {high:g}"
    return InputError(f"[{name.replace('_', '] ', 1)} must be {wanted}, not {value!r}.")


def half_saturation(model: Model) -> float:
    """The concentration at which the PCR gives half of its maximum (eq. 3.1.2)."""
    return float(model.pcr_maximum / model.pcr_replication**model.pcr_cycles)


def ligation(model: Model) -> Floats:
    """From each allele's PCR yield, as a share of the maximum, to each channel's product over its midpoint."""
    first, second = model.ldr_match
    gain = model.pcr_maximum * model.ldr_cycles / (model.pcr_dilution * model.ldr_dilution)
    return np.asarray(
        gain * np.array([[first, 1 - second], [1 - first, second]]) / np.array(model.fma_midpoint)[:, None]
    )


def concentrations_of(model: Model, signal: Floats) -> Floats:
    """The inverse of `Model.signal`, with what it cannot give brought into range."""
    share = np.clip(signal / model.fma_maximum, 0, _SATURATED)
    ligated = (share / (1 - share)) ** (1 / model.fma_exponent)
    yields = np.clip(ligated @ np.linalg.inv(ligation(model)).T, 0, _SATURATED)
    return np.asarray(half_saturation(model) * yields / (1 - yields))


def read_model(path: PathLike) -> Model:
    """Read a model file. Only its [prior] may be left out, in whole or in part."""
    settings = Settings(path, "model")
    known = [field.name for field in fields(Model)]
    values = {}
    try:
        for section, entries in settings.contents.items():
            for key, value in entries.items() if isinstance(entries, dict) else [("", entries)]:
                if f"{section}_{key}" not in known:
                    raise unknown("setting", f"{section}.{key}", (name.replace("_", ".", 1) for name in known))
                values[f"{section}_{key}"] = value
        for name in known:
            if name not in values and not name.startswith("prior"):
                raise InputError(f"[{name.replace('_', '] ', 1)} is missing.")
        return Model(**values)
    except InputError as error:
        raise InputError(f"{settings.at.name}: {error}") from None


def as_model(model: Model | PathLike | None) -> Model:
    if model is None:
        return Model()
    return model if isinstance(model, Model) else read_model(model)


def crosstalk(match: float, mismatch: float, *, celsius: float, unit: str = "kcal") -> float:
    """The ratio of mismatched to matched ligation that two free energies of binding predict (eq. 9.2.3).

    The energies are in "kcal" or "kJ" for each mole. The model's `ldr_match` is 1 / (1 + ratio).
    """
    if unit.lower() not in _GAS_CONSTANT:
        raise unknown("unit", unit, ("kcal", "kJ"))
    if not (math.isfinite(match + mismatch + celsius) and celsius > -273.15):
        raise InputError("The energies must be finite, and the temperature above absolute zero.")
    return math.exp(min((match - mismatch) / (_GAS_CONSTANT[unit.lower()] * (celsius + 273.15)), 700))
