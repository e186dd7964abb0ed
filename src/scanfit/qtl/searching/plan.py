"""What to search for and by which method, checked against the size of the space."""

import math

import numpy as np

from scanfit.optimize import direct
from scanfit.qtl.searching.space import Space
from scanfit.qtl.searching.wiring import Pairs, as_array, form_of, wirings_of
from scanfit.runtime.arrays import Array, Ints
from scanfit.runtime.errors import InputError, unknown
from scanfit.runtime.memory import require_memory

# Each DIRECT method's local phase, and its pG from Table 1 of Ljungberg et al. (2010).
DIRECT_METHODS = {
    "direct": (direct.NO_LOCAL, 41),
    "direct-direct": (direct.LOCAL_DIRECT, 32),
    "direct-sd": (direct.STEEPEST_DESCENT, 25),
    "direct-qn": (direct.QUASI_NEWTON, 22),
}
METHODS = ("auto", *DIRECT_METHODS, "forward", "exhaustive", "certified")
DEFAULT_EFFORT = {"auto": 5.0, "certified": 600.0}
MOST_LOCI = 12
MOST_BOXES = 10_000_000  # for DIRECT to start from; each is held in memory
MOST_EVALUATIONS = 20_000_000  # of one run of DIRECT
# For an exhaustive search. Additive models have their own kernel, which is far faster.
_MOST_ADDITIVE_MODELS = 1e13
_MOST_INTERACTING_MODELS = 1e10
# Rough guesses at the fits that certifying takes. They only decide whether a Gram matrix is built.
_MODELS_PER_FIT = 50
_FITS_PER_EFFORT = 1e6
# For the time that is announced. A fit takes about this long, and so much more for each product of two columns.
_FIT_SECONDS = 6e-8
_PRODUCT_SECONDS = 2e-8
_BOX_SECONDS = 8e-7  # DIRECT's own, for each evaluation
_ENUMERATED_SECONDS = 5e-10  # for each column of an additive model, in the exhaustive search's own kernel
_SETTLING_ROUNDS = 2  # of moves of every locus, until none moves
# Idle evaluations before DIRECT moves a locus of its best model to other markers: see `direct.Settings`.
_IDLE_BEFORE_CHROMOSOME = 50.0
_IDLE_BEFORE_GENOME = 300.0


class Plan:
    """A search's options, and what follows from them.

    Attributes
    ----------
    wirings, ranks
        Each way in which loci in map order can interact as asked: see `wirings_of`.
    side_effort
        For searches of other models, to compare with.
    settings, domain
        For DIRECT. There is no domain if the method does without it.
    """

    def __init__(
        self, space: Space, n_loci: int, pairs: Pairs, method: str, effort: float | None, patience: float
    ) -> None:
        if method not in METHODS:
            raise unknown("method", method, METHODS)
        if not (effort is None or effort > 0) or not 0 < patience < math.inf:
            raise InputError("The effort and the patience must be positive numbers.")
        self.n_loci = n_loci
        self.pairs = pairs
        self.method = method
        self.patience = patience
        self.effort = effort or DEFAULT_EFFORT.get(method, math.inf)
        self.side_effort = min(self.effort, DEFAULT_EFFORT["auto"])
        self.ranks = wirings_of(pairs, n_loci)
        self.wirings = np.array([as_array(wiring) for wiring in self.ranks])
        self._ranks = np.array(list(self.ranks.values()))
        self.n_columns = space.n_columns(n_loci, len(pairs))
        self.n_models = space.n_models(n_loci) * len(self.wirings)
        if not self.n_models:
            raise InputError(f"The map has no room for {n_loci} loci at least {space.min_distance:g} cM apart.")
        if method == "exhaustive" and self.n_models > (_MOST_INTERACTING_MODELS if pairs else _MOST_ADDITIVE_MODELS):
            raise InputError(f"An exhaustive search would fit {self.n_models:.1e} models. Use the method `certified`.")
        self.n_boxes = math.comb(len(space.genome) + n_loci - 1, n_loci) * len(self.wirings)
        if method in DIRECT_METHODS and self.n_boxes > MOST_BOXES:
            raise InputError(
                f"DIRECT would start from {self.n_boxes:,} boxes, and its limit is {MOST_BOXES:,}. "
                "Choose fewer loci or chromosomes, or the method `auto`."
            )
        self.settings = self._direct_settings(patience)
        self.domain = None
        if method not in ("forward", "exhaustive") and self.n_boxes <= MOST_BOXES:
            bytes_per_box = 60 + 24 * n_loci  # its value and links, and its bounds and cell, with room to grow
            require_memory(
                self.n_boxes * bytes_per_box,
                f"A search from {self.n_boxes:,} boxes",
                "Choose fewer loci or chromosomes.",
            )
            self.domain = space.domain(n_loci, len(self.wirings))

    @property
    def form(self) -> str:
        """Such as "3 loci and 1 interaction"."""
        return form_of(self.n_loci, len(self.pairs))

    def as_asked(self, loci: Array, wiring: Ints) -> Array:
        """Rows of loci in map order, each with its wiring, put in the order that `pairs` refers to."""
        return np.take_along_axis(loci, self._ranks[wiring], axis=1)

    def _direct_settings(self, patience: float) -> direct.Settings:
        local, per_locus = DIRECT_METHODS.get(self.method, DIRECT_METHODS["direct-qn"])
        wait = patience * len(self.wirings) * per_locus**self.n_loci / math.factorial(self.n_loci)
        gradients = local in (direct.STEEPEST_DESCENT, direct.QUASI_NEWTON)
        restless = (min(_IDLE_BEFORE_CHROMOSOME, wait), _IDLE_BEFORE_GENOME) if gradients else (math.inf, math.inf)
        return direct.Settings(
            local=local,
            local_size=20.0,  # cM: about one marker interval
            resolution=1.0 if gradients else 0.4,  # cM; a descent goes on to polish its best point
            patience=float(wait),
            most_evaluations=float(MOST_EVALUATIONS),
            significant=1e-4,  # half the error that the paper accepts
            epsilon=1e-4,  # as Jones et al. (1993) advise
            ratio=1.3,
            opening_share=2.0,
            restless=restless,
        )

    def expected_fits(self, n_points: int) -> float:
        """About how many fits the search of one trait takes."""
        if self.method == "forward":
            return self.n_loci * n_points
        if self.method == "exhaustive":
            return self.n_models
        fits = min(self.n_boxes + self.settings.patience, MOST_EVALUATIONS)
        if self.method not in DIRECT_METHODS:
            fits += min(self.n_models / _MODELS_PER_FIT, self.effort * _FITS_PER_EFFORT)
        return fits

    def settling_seconds(self, space: Space) -> float:
        """About how long one core takes to move one trait's loci until none moves."""
        return _SETTLING_ROUNDS * self.n_loci * len(space.axis) * self._fit_seconds

    def search_seconds(self, space: Space) -> float:
        """The same for the method's search of one trait, less any branch and bound."""
        if self.method == "exhaustive" and not self.pairs:
            return self.n_models * _ENUMERATED_SECONDS * self.n_columns / self.n_loci
        if self.method in ("forward", "exhaustive"):
            return self.expected_fits(len(space.axis)) * self._fit_seconds
        boxes = 0.0 if self.domain is None else min(self.n_boxes + self.settings.patience, MOST_EVALUATIONS)
        settling = 0.0 if self.method in DIRECT_METHODS else 2 * self.settling_seconds(space)
        return boxes * (self._fit_seconds + _BOX_SECONDS) + settling

    @property
    def _fit_seconds(self) -> float:
        return _FIT_SECONDS + _PRODUCT_SECONDS * self.n_columns**2
