"""What the results of many traits share: a row for each trait, and large arrays that may go straight to a file."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from scanfit.io.output import PathLike
from scanfit.io.result import Result
from scanfit.io.store import axes, creating, label, write_record
from scanfit.qtl.genetics.genome import boundaries
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.memory import require_memory


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TraitRows(Result):
    """The base of results that have a row for each trait. See `SearchTraitsResult` and `Scan2TraitsResult`."""

    traits: tuple[str, ...] = axes("trait")
    n: Ints = axes("trait")
    problems: tuple[str, ...] = axes("trait")
    perms: int
    chromosomes: Array = axes("position")
    positions_cm: Floats = axes("position", units="cM")

    @property
    def chromosome_names(self) -> Array:
        """Each chromosome once, in the order of the grid."""
        return np.asarray(self.chromosomes[boundaries(self.chromosomes)[:-1]])

    @property
    def _done(self) -> Ints:
        """The numbers of the traits that have a result."""
        return np.flatnonzero([not problem for problem in self.problems])

    def _framed(self, **table: Any) -> dict[str, Any]:
        skipped = {name: problem for name, problem in zip(self.traits, self.problems, strict=True) if problem}
        return {
            "traits": len(self.traits),
            **table,
            "skipped": skipped,
            "perms": self.perms,
            "seed": self.provenance.seed,
        }


class Streams:
    """Named arrays whose first axis is the trait. With a file they are written as they come, and not held."""

    def __init__(self, file: Any, n_traits: int) -> None:
        self._file = file
        self._n_traits = n_traits
        self._arrays: dict[str, Any] = {}

    def add(self, name: str, dimensions: Mapping[str, int], missing: float = np.nan) -> None:
        """A trait's rows keep the value `missing`, whose type is the array's, until they are put."""
        shape, dtype = (self._n_traits, *dimensions.values()), np.array(missing).dtype
        if self._file is None:
            require_memory(8.0 * np.prod(shape), f"Holding every trait's {name}", "Stream them to a file with --out.")
            self._arrays[name] = np.full(shape, missing)
        else:
            dataset = self._file.create_dataset(name, shape, dtype, fillvalue=missing)
            self._arrays[name] = label(dataset, ("trait", *dimensions))

    def put(self, numbers: Sequence[int] | Ints, **rows: Array) -> None:
        order = np.argsort(numbers)  # HDF5 wants them so
        for name, values in rows.items():
            if values.size:
                self._arrays[name][np.asarray(numbers)[order]] = values[order]

    def fields(self) -> dict[str, Any]:
        """For the result: the arrays, or None for those that are in the file."""
        return dict(self._arrays) if self._file is None else dict.fromkeys(self._arrays)

    def finish(self, result: Result) -> None:
        if self._file is not None:
            write_record(self._file, result)


@contextmanager
def streaming(out: PathLike | None, kind: str, n_traits: int) -> Iterator[Streams]:
    with ExitStack() as stack:
        yield Streams(None if out is None else stack.enter_context(creating(out, kind)), n_traits)
