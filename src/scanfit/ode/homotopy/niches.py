"""Overlapping-niche descent (Carlquist 2019, appendix C): a genetic algorithm over many values of lambda at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from scanfit.ode.homotopy.residual import N_PARTS, R_DX, RY, RY_HAT
from scanfit.ode.homotopy.starts import Starts, draw_between
from scanfit.runtime.arrays import Array, Floats, Ints

# The thesis's stopping rule: no niche's r fell by this share in a generation. In a PDE, the many free
# initial and boundary values creep on long after the basin has been found.
_TOLERANCE, _TOLERANCE_IN_PDE = 1e-3, 2e-2
_LEAST_GENERATIONS = 3  # before that rule is believed
_ATTEMPTS = 8  # at a first generation in which anything is finite
_FIRST_CLIMBERS = 8
_MORE_CLIMBERS = 32  # in each further attempt
_CLIMB_FROM = (1e-2, 3e1)  # the odds at which a random individual starts its way up
RUNNER_UP_ODDS = 1e2  # from here on, an individual is near enough to a solution to be judged as one
_NEGLIGIBLE = 1e-16  # an r that is rounding error, since the data's own sum of squares is 1
_TINY = 1e-300  # keeps a perfect fit's fitness finite
_STILL = 1e-12  # the chance of a niche that did not change, so that the chances never sum to zero
_SWING_THETA = 0.05  # Nesterov's momentum is nearly whole at so small a theta
_WHOLE_STRANGERS = 0.25  # the share that are new in every part, where one part could be renewed alone
_LEAST_MUTATION = 1e-2  # so that niches which have settled still vary
_STATE_MUTATION = 0.3  # of the free values' spread, since one factor moves a state at all its nodes


@dataclass
class Brood:
    """Individuals, each with the odds at which it begins and ends its descent."""

    individuals: Floats
    odds: Floats
    fresh: Floats
    rivals: Floats
    momenta: Floats  # the point before, and Nesterov's theta


# Improves a brood in place, and returns each individual's ry, ry_hat and r_dx.
Descend: TypeAlias = Callable[[Brood], Floats]


def niche_odds(count: int) -> Floats:
    """Eq. 3.10: lambda / (1 - lambda), evenly spaced in its logarithm."""
    return np.logspace(-6, 6, count)


def r_of(parts: Floats, odds: Array) -> Floats:
    """The homotopy's value, from its three parts along the last axis."""
    rest = 1 / (1 + odds)
    return np.asarray(rest * (parts[..., RY] + rest * parts[..., RY_HAT] + odds * parts[..., R_DX]))


class Population:
    """One parent for each entry of `odds`. Entries with the same odds are places in one niche.

    Attributes
    ----------
    runners_up
        The best random offspring of each generation, which may hold basins that no parent does.
    strangers
        The last generation's random offspring that came near to a solution, the best first.
    """

    def __init__(self, odds: Floats, starts: Starts, descend: Descend, method: str) -> None:
        self.odds = odds
        self.starts = starts
        self.descend = descend
        self.rng = starts.rng
        self.climbing = method == "gauss-newton"
        self._accelerated = method == "nesterov"
        self.n_free = len(starts.model.names)
        self.n_states = len(starts.model.states)
        free, states = starts.model.components()
        self._component = np.concatenate([free, np.tile(states, len(starts.mesh.times))]).astype(np.int64)
        self.generation, self.converged = 0, False
        self.parents = np.empty((0, len(self._component)))
        self.parts = np.empty((0, N_PARTS))
        self._momenta = self._with_theta(self.parents, np.empty(0))
        self._before = self.parents
        self.changes = np.ones(len(odds))
        self.runners_up: list[Floats] = []
        self.strangers = self.parents
        self._tolerance = _TOLERANCE_IN_PDE if starts.model.problem.space else _TOLERANCE

    def adopt(self, individuals: Floats, niches: Ints | None = None) -> None:
        """Let individuals from elsewhere descend in these niches; by default, one in each."""
        self._select([self._brood(individuals, np.arange(len(self.odds)) if niches is None else niches)])

    def breed(self) -> bool:
        """One more generation. False if no individual is ever finite."""
        self.strangers = self.strangers[:0]
        if self.generation:
            self._select(self._reproduce())
        for attempt in range(_ATTEMPTS):
            if len(self.parents):
                break
            self._select(self._founders(attempt))
        if not len(self.parents):
            return False
        self.generation += 1
        self.converged = self.generation >= _LEAST_GENERATIONS and bool((self.changes < self._tolerance).all())
        return True

    @property
    def top_is_still(self) -> bool:
        """Whether the niche that is nearest to the fit itself has stopped gaining, whatever the others do."""
        top = 0 if self.odds[0] == self.odds[-1] else -1
        return self.generation >= _LEAST_GENERATIONS and bool(self.changes[top] < self._tolerance)

    def _with_theta(self, previous: Floats, theta: Floats) -> Floats:
        """Momenta. Only Nesterov's descent needs the previous points."""
        return np.column_stack([previous, theta] if self._accelerated else [theta])

    def _brood(self, individuals: Floats, niches: Ints, fresh: bool = False, momenta: Floats | None = None) -> Brood:
        odds = np.tile(self.odds[niches, None], 2)
        rivals = np.full(len(niches), np.inf)
        if fresh and self.climbing:
            odds[:, 0] = np.minimum(odds[:, 0], draw_between(self.rng, *_CLIMB_FROM, len(niches)))
        if len(self.parents):
            rivals = r_of(self.parts, self.odds)[niches]
        momenta = self._with_theta(individuals, np.ones(len(niches))) if momenta is None else momenta
        return Brood(
            individuals=individuals, odds=odds, fresh=np.full(len(niches), float(fresh)), rivals=rivals, momenta=momenta
        )

    def _founders(self, attempt: int) -> list[Brood]:
        """The first generation.

        Climbers pass through the lower niches anyway, so a few that aim for the top will do.
        """
        niches = np.arange(len(self.odds))
        if self.climbing:
            niches = np.full(_FIRST_CLIMBERS + _MORE_CLIMBERS * attempt, len(self.odds) - 1)
        return [self._brood(self.starts(len(niches)), niches, fresh=True)]

    def _reproduce(self) -> list[Brood]:
        rng, niches = self.rng, np.arange(len(self.odds))
        fitness = 1 / np.maximum(r_of(self.parts[None], self.odds[:, None]), _TINY)  # of each parent in each niche

        def chosen(weights: Floats) -> Ints:
            """A column for each row, drawn in proportion to its weight."""
            drawn = rng.random((len(weights), 1)) * weights.sum(axis=1, keepdims=True)
            return np.asarray((np.cumsum(weights, axis=1) < drawn).sum(axis=1))

        # High momentum: the whole of the last generation's move, once more.
        swing = self._with_theta(self._before, np.minimum(self._momenta[:, -1], _SWING_THETA))
        moved = np.flatnonzero((self._before != self.parents).any(axis=1) & (self.changes < 1))
        ahead = (2 * self.parents - self._before) if self.climbing else self.parents
        # One sexual offspring in each niche, and as many again where the change was greatest.
        chances = self.changes + _STILL
        mating = np.append(niches, rng.choice(niches, len(niches), p=chances / chances.sum()))
        strangers = self.starts(len(niches))
        if self._component.max() > 0:  # a model in independent parts can have one part renewed at a time
            renewed = self._component == rng.integers(self._component.max() + 1, size=(len(niches), 1))
            strangers = np.where(renewed | (rng.random((len(niches), 1)) < _WHOLE_STRANGERS), strangers, self.parents)
        return [
            self._brood(self.parents.copy(), niches, momenta=self._momenta.copy()),
            self._brood(ahead[moved], moved, momenta=swing[moved]),
            self._brood(self.parents[chosen(fitness * (1 - np.eye(len(niches))))], niches),
            self._brood(self._crossed(chosen(fitness[mating]), chosen(fitness[mating])), mating),
            self._brood(strangers, niches, fresh=True),
        ]

    def _crossed(self, mothers: Ints, fathers: Ints) -> Floats:
        """Each parameter from either parent, and the states from one up to some node; all perturbed (E.5, E.6)."""
        rng = self.rng
        count = len(mothers)
        n_nodes = len(self.starts.mesh.times)
        maternal = np.hstack(
            [
                rng.random((count, self.n_free)) < 0.5,
                np.repeat(np.arange(n_nodes) < rng.integers(1, n_nodes, (count, 1)), self.n_states, axis=1),
            ]
        )
        if self._component.max() > 0:
            by_part = (rng.random((count, self._component.max() + 1)) < 0.5)[:, self._component]
            maternal = np.where(rng.random((count, 1)) < 0.5, by_part, maternal)
        spread = np.maximum(
            np.where(maternal, self.changes[mothers, None], self.changes[fathers, None]), _LEAST_MUTATION
        )
        noise = spread * rng.standard_normal(maternal.shape)
        if self.climbing:  # a jagged start wastes Newton steps on smoothing, so each state gets one factor
            noise[:, self.n_free :] = np.tile(
                _STATE_MUTATION * noise[:, self.n_free : self.n_free + self.n_states], n_nodes
            )
        factors = np.hstack([10 ** noise[:, : self.n_free], np.abs(1 + noise[:, self.n_free :])])
        return np.asarray(np.where(maternal, self.parents[mothers], self.parents[fathers]) * factors)

    def _note_runner_up(self, brood: Brood, parts: Floats) -> None:
        odds = min(RUNNER_UP_ODDS, self.odds[-1])
        strangers = np.flatnonzero((brood.fresh > 0) & (brood.odds[:, 1] >= odds) & np.isfinite(parts[:, RY]))
        if len(strangers):
            self.strangers = brood.individuals[
                strangers[np.argsort(r_of(parts[strangers], np.array(odds)), kind="stable")]
            ]
            self.runners_up.append(self.strangers[0])

    def _select(self, broods: list[Brood]) -> None:
        """Let all descend. Then each niche keeps the best of all, whichever niche it came from."""
        columns = {name: np.concatenate([getattr(part, name) for part in broods]) for name in Brood.__annotations__}
        brood = Brood(**columns)
        parts = self.descend(brood)
        self._note_runner_up(brood, parts)
        individuals = np.vstack([self.parents, brood.individuals])
        momenta = np.vstack([self._momenta, brood.momenta])
        parts = np.vstack([self.parts, parts])
        alive = np.flatnonzero(np.isfinite(parts).all(axis=1))
        if not len(alive):
            return
        ranked = np.argsort(r_of(parts[alive][None], self.odds[:, None]), axis=1, kind="stable")
        place = np.arange(len(self.odds)) - np.searchsorted(self.odds, self.odds)  # within its niche
        winners = alive[ranked[np.arange(len(self.odds)), place % len(alive)]]
        if len(self.parents):
            before = r_of(self.parts, self.odds)
            self.changes = np.clip((before - r_of(parts[winners], self.odds)) / (before + _NEGLIGIBLE), 0, 1)
        self._before = self.parents if len(self.parents) else individuals[winners]
        self.parents = individuals[winners]
        self.parts = parts[winners]
        self._momenta = momenta[winners]
