"""A checked problem: what every format becomes, and all that the later stages know of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from scanfit.formula.parse import Term
from scanfit.ode.problem.domain import Boundaries
from scanfit.ode.problem.noise import Noise
from scanfit.ode.problem.priors import Prior
from scanfit.runtime.arrays import Floats

INITIAL_VALUE = "initial-value"
BOUNDARY_VALUE = "boundary-value"
PARTIAL = "partial"
WEIGHTS = ("normalised", "none", "range")
STATED = "stated noise"  # in place of weights, where the fit is by likelihood

Settled: TypeAlias = Mapping[str, float | str]  # of constants and parameters: a number, or another parameter's name


@dataclass(frozen=True)
class Quantity:
    """A parameter or a state.

    `guess` is the range that random starts are drawn from. `scale` is "log" or "linear" where the user chose how to
    search it, and changes the meaning of no other field. `nominal` is a value to evaluate at, which no fit may use.
    """

    low: float = -math.inf
    high: float = math.inf
    guess: tuple[float, float] | None = None
    private: bool = False
    scale: str | None = None
    prior: Prior | None = None
    nominal: float | None = None


@dataclass(frozen=True)
class Observable:
    """`term` and the noise may use all that an equation may, and the problem's `placeholders`."""

    term: Term
    noise: Noise | None = None


@dataclass(frozen=True)
class Event:
    """A jump: each state in `changes` takes that value, all computed from the states before the jump.

    An event with a `time`, which uses no state, happens once for each row of its table in an experiment's `schedule`.
    Its formulas may use the problem's `event_columns`, so that many doses need one formula. An event with a
    `condition` happens whenever that rises from below zero to zero or above; and with `at_start`, also if it is not
    below zero at the initial time.

    Events at one time happen in their order, and before what is measured then. None happens before the initial time.
    """

    name: str
    changes: Mapping[str, Term]
    time: Term | None = None
    condition: Term | None = None
    at_start: bool = False


@dataclass(frozen=True)
class Input:
    """A known function of time: straight between its points, or `held` at each until the next; level beyond them."""

    times: Floats
    values: Floats
    held: bool = False

    def at(self, times: Any) -> Floats:
        if self.held:
            return np.asarray(self.values[np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)])
        return np.asarray(np.interp(times, self.times, self.values))


@dataclass(frozen=True)
class Experiment:
    """What sets one experiment apart.

    `schedule` has a table of shape (occasions, event columns) under the name of each timed event that happens here.
    Where `before` is not None, the states first settle from their initial values: with these constants in place of
    the experiment's own, the time and the inputs held just before the initial time, and no timed event.
    """

    constants: Settled = field(default_factory=dict)
    initial: Mapping[str, Term | None] = field(default_factory=dict)
    initial_time: float | None = None
    inputs: Mapping[str, Input] = field(default_factory=dict)
    schedule: Mapping[str, Floats] = field(default_factory=dict)
    before: Settled | None = None


@dataclass(frozen=True)
class Origin:
    """Where a problem came from. `at(section, key)` begins a message about a part of it, and `contents` identify it."""

    at: Callable[..., str]
    contents: Any
    text: str = ""
    hashes: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Formulas use the names of the states, `derivatives`, parameters, constants, `inputs` and coordinates.

    `initial[state]` is None where the initial value is fitted. `function` stands in for `equations` where the user
    gave a Python function. `derivatives` gives the state and the order of each one that the equations use.
    `constraints` must not be positive. `placeholders` are names whose values each measurement gives. Either every
    observable has its noise and `weights` is STATED, or none has. A plain sum of squares that is
    `weighted_by_sigmas` throughout has a likelihood too, but takes the sigmas only as relative.
    """

    origin: Origin
    kind: str = INITIAL_VALUE
    time: str = "t"
    space: str | None = None
    states: Mapping[str, Quantity]
    initial: Mapping[str, Term | None]
    parameters: Mapping[str, Quantity]
    constants: Mapping[str, float] = field(default_factory=dict)
    inputs: Sequence[str] = ()
    equations: Mapping[str, Term]
    function: Callable[..., Any] | None = None
    derivatives: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    boundaries: Boundaries
    events: Sequence[Event] = ()
    event_columns: Sequence[str] = ()
    observables: Mapping[str, Observable]
    placeholders: Sequence[str] = ()
    experiments: Mapping[str, Experiment] = field(default_factory=dict)
    constraints: Sequence[Term] = ()
    weights: str = WEIGHTS[0]
    clock_runs_before: bool = False  # while the states settle, from the initial time on, with its inputs and switches
    weighted_by_sigmas: bool = False

    @property
    def coordinates(self) -> list[str]:
        return [self.time, self.space] if self.space else [self.time]

    @property
    def by_likelihood(self) -> bool:
        return self.weights == STATED

    def at(self, *keys: str) -> str:
        return self.origin.at(*keys)


def profile_name(state: str) -> str:
    return f"{state}(data)"
