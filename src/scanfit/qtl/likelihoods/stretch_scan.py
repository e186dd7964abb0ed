"""What each model's one-locus scan provides."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from scanfit.runtime.arrays import Array, Floats, Ints


class Curve(NamedTuple):
    """For each position: the LOD, how its fit ended (see `blocks`), and any parts of the LOD by name."""

    lod: Floats
    status: Array
    parts: dict[str, Floats]


class StretchScan(ABC):
    """One model on a run of chromosomes that share a null model."""

    batch = 8  # permutations in a task
    n_positions: int

    @abstractmethod
    def lod(self, order: Ints) -> tuple[Floats, Array]:
        """The LODs and the statuses, perhaps padded, if genotype `i` meets the trait and covariates of `order[i]`."""

    def curve(self, n: int) -> Curve:
        """The scan of the `n` individuals as they are."""
        lod, status = self.lod(np.arange(n))
        return Curve(lod=lod[: self.n_positions], status=status[: self.n_positions], parts={})

    def highest(self, orders: Ints) -> Floats:
        """The highest LOD of each permutation."""
        return np.array([self.lod(order)[0][: self.n_positions].max() for order in orders])
