"""Each well's probabilities of the four states, averaged over backgrounds, mixtures and namings."""

from dataclasses import dataclass, replace

import numpy as np

from scanfit.assay.plates import NONE, UNKNOWN
from scanfit.assay.polar.background import Background, propose_backgrounds
from scanfit.assay.polar.clusters import (
    EMPTY,
    SLOTS,
    WILD,
    Fits,
    Mixtures,
    fit_mixtures,
    memberships_of,
    polar_of,
    shares_of,
)
from scanfit.assay.polar.naming import log_priors, namings
from scanfit.assay.polar.scatter import Scatter, scatter_of
from scanfit.runtime.arrays import Floats, Ints

_WRONG_CONTROL = 0.01  # the chance that a control is contaminated or mislabelled
_MOST_CONTROLS = 3  # of one state, that count as evidence; they share a tube, and so their faults
_FAR_BELOW = 0.25  # units below the background in a channel, where no signal puts a well
_ODDS_FAR_BELOW = 1e-3  # of each such well, against one that is merely wild
# Real clusters are often drawn out along a channel, and then look like rays from a background that is not there. So
# their shapes count only this much towards where it is.
_SHAPE_TRUST = 0.25
_SHAPELESS = 5  # so many empty wells count in full: their evidence is where they lie
_HOPELESS = 30  # in the logarithm of the evidence; no prior makes up for being so far behind
_NEGLIGIBLE = 1e-3  # of the best account's weight
_MOST_ACCOUNTS = 24
_WILD_STATES = (0.1, 0.25, 0.25, 0.4)  # a well that is far from every cluster may be anything, but is mostly mixed
_DIM = 0.15  # of the signal, along the diagonal; a wild well that is no brighter is empty
_ALL_EMPTY = 0.1  # the chance that a plate with one cluster, and nothing to compare it with, did not amplify at all


@dataclass(frozen=True, kw_only=True)
class Account:
    """One way to see a plate: a background, a mixture from there, and its clusters' states."""

    background: Background
    mixture: Mixtures
    names: Ints
    wells: Floats  # in each of the mixture's parts
    log_weight: float

    @property
    def is_lone_cluster(self) -> bool:
        return len(set(self.names)) == 1 and not self.background.wells

    def probabilities(self, points: Floats) -> Floats:
        """Shape (wells, states)."""
        mixture = replace(self.mixture.take(np.newaxis), shares=shares_of(self.wells[None], self.background))
        memberships = memberships_of(mixture, polar_of(points, self.background))[0]
        signal = np.exp(self.mixture.levels[self.mixture.used].max())
        dim = (points - self.background.origin).sum(axis=1) < _DIM * signal
        probabilities = memberships[WILD][:, None] * np.where(dim[:, None], np.eye(4)[NONE], _WILD_STATES)
        probabilities[:, NONE] += memberships[EMPTY]
        for slot, state in enumerate(self.names):
            probabilities[:, state] += memberships[slot]
        return np.asarray(probabilities)


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """The accounts of a plate that matter, the best first, with their weights; points are readings over `unit`."""

    unit: Floats
    accounts: list[Account]
    weights: Floats
    by_account: Floats  # (accounts, wells, states)
    probabilities: Floats  # (wells, states)

    @property
    def origin(self) -> Floats:
        return self.accounts[0].background.origin * self.unit


def posterior_of(readings: Floats, controls: Ints) -> Posterior | None:
    """None if the wells all read the same. `controls` has the state that each well should have, or `UNKNOWN`."""
    scatter = scatter_of(readings, controls)
    fitted = [(each, fits) for each in propose_backgrounds(scatter) if (fits := fit_mixtures(scatter, each))]
    if not fitted or not np.ptp(readings, axis=0).any():
        return None
    fitted = _discounting_shape(fitted, scatter)
    least = max(fits.evidence.max() for _, fits in fitted) - _HOPELESS
    accounts = [
        account
        for background, fits in fitted
        for row in np.flatnonzero(fits.evidence > least).tolist()
        for account in _named(scatter, background, fits, row)
    ]
    accounts = sorted(accounts, key=lambda account: -account.log_weight)[:_MOST_ACCOUNTS]
    weights = np.exp([account.log_weight - accounts[0].log_weight for account in accounts])
    weights = weights[weights > _NEGLIGIBLE]
    weights /= weights.sum()
    accounts = accounts[: len(weights)]
    by_account = np.array([account.probabilities(readings / scatter.unit) for account in accounts])
    by_account[:, controls == NONE, NONE] /= _WRONG_CONTROL
    by_account /= by_account.sum(axis=2, keepdims=True)
    probabilities = np.einsum("i,ijk->jk", weights, by_account)
    if (controls <= NONE).all():
        lone = sum(weight for weight, account in zip(weights, accounts, strict=True) if account.is_lone_cluster)
        probabilities *= 1 - _ALL_EMPTY * lone
        probabilities[:, NONE] += _ALL_EMPTY * lone
    return Posterior(
        unit=scatter.unit, accounts=accounts, weights=weights, by_account=by_account, probabilities=probabilities
    )


def _discounting_shape(fitted: list[tuple[Background, Fits]], scatter: Scatter) -> list[tuple[Background, Fits]]:
    """Take from each background most of what it gains by the clusters' shapes, against the guess nearest zero."""
    guesses = [(background, fits) for background, fits in fitted if not background.wells]
    if not guesses:
        return fitted
    _, plain = min(guesses, key=lambda guess: np.hypot(*guess[0].origin))
    discounted = []
    for background, fits in fitted:
        empty = scatter.weights * fits.memberships[0, EMPTY]
        shaped = scatter.weights - empty * _SHAPELESS / max(empty.sum(), _SHAPELESS)
        gain = max(np.sum(shaped * (fits.log_densities[0] - plain.log_densities[0])), 0)
        discounted.append((background, fits._replace(evidence=fits.evidence - (1 - _SHAPE_TRUST) * gain)))
    return discounted


def _named(scatter: Scatter, background: Background, fits: Fits, row: int) -> list[Account]:
    """One mixture's accounts, but for those of no weight."""
    mixture = fits.mixtures.take(row)
    choices = namings(int(mixture.used.sum()))
    log_weights = fits.evidence[row] + log_priors(mixture, fits.wells[row], background, scatter.unit)
    below = (scatter.points < background.origin - _FAR_BELOW).any(axis=1)
    log_weights += scatter.weights[below].sum() * np.log(_ODDS_FAR_BELOW)
    for state in set(scatter.controls.tolist()) - {UNKNOWN}:
        memberships = fits.memberships[row][:, scatter.controls == state]
        if state == NONE:
            agreement = memberships[None, EMPTY]
        else:
            agreement = np.einsum("ij,jk->ik", choices == state, memberships[:SLOTS][mixture.used])
        counted = min(memberships.shape[1], _MOST_CONTROLS)
        log_weights += counted * np.log(_WRONG_CONTROL + agreement).mean(axis=1)
    return [
        Account(background=background, mixture=mixture, names=names, wells=fits.wells[row], log_weight=log_weight)
        for names, log_weight in zip(choices, log_weights, strict=True)
        if log_weight >= log_weights.max() + np.log(_NEGLIGIBLE)
    ]
