"""Searches of a trait's permutations, for many at once and one at a time."""

import math

import numpy as np

from scanfit.qtl.searching.batch.certifier import Certifier
from scanfit.qtl.searching.certify import BranchAndBound, Incumbents
from scanfit.qtl.searching.plan import Plan
from scanfit.qtl.searching.space import Fitter, Space
from scanfit.qtl.searching.wiring import parse_interactions
from scanfit.qtl.setup.study import Study
from scanfit.runtime.workers import Serial


class Problem:
    """`values` is the permuted trait and covariates, made orthonormal to the fixed ones."""

    seed = 4

    def __init__(self, cross, loci, interactions, perms, design=None, grid=None, min_distance=5.0, trait="y"):
        self.study = study = Study(cross, trait, design, grid, perms, self.seed, merge_ties=True)
        self.space = Space(study.genome, study.sample, min_distance)
        self.plan = Plan(self.space, loci, parse_interactions(interactions, loci), "forward", None, 1.0)
        null = study.sample.null(study.sex_linked)
        self.fixed = null.fixed
        moving = np.vstack([null.moving, study.residual(study.sex_linked)])
        self.values = self.orthonormal(moving[:, study.shuffles.orders(study.sample, (0, perms))].transpose(1, 0, 2))

    def orthonormal(self, values):
        values = values - values @ self.fixed.T @ self.fixed
        return np.ascontiguousarray(np.linalg.qr(values.transpose(0, 2, 1))[0].transpose(0, 2, 1))

    def certifier(self):
        return Certifier(self.space, self.plan, self.fixed, self.values.shape[1] - 1)

    def search(self, effort=math.inf):
        return self.certifier().run(self.values, effort, Serial())

    def in_turn(self, prune):
        """Each trait's least RSS1/RSS0 by the search for one trait; without `prune`, by fitting every model."""
        plan, count = self.plan, len(self.values)
        fitter = Fitter(self.space, self.fixed, plan.n_columns, interacting=True, fits=0)  # so it has no Gram matrix
        tree = BranchAndBound(
            fitter.tables, self.space.lattice, plan.wirings, plan.n_loci, max(plan.n_columns, 40), Serial(), prune
        )
        best = Incumbents(
            loci=np.zeros((count, plan.n_loci), np.int64),
            wiring=np.zeros(count, np.int64),
            values=np.full(count, np.inf),
        )
        assert tree.each(fitter.targets(self.values), best, math.inf).all()
        return best.values
