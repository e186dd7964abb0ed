"""`search_traits`: the best model of each of many traits, in one call."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, PathLike, records, text_table
from scanfit.io.store import axes
from scanfit.qtl import significance
from scanfit.qtl.commands import verdicts
from scanfit.qtl.commands.qtl_table import TabledResult
from scanfit.qtl.commands.trait_rows import TraitRows, streaming
from scanfit.qtl.cross import Cross
from scanfit.qtl.genetics.genome import grid_table
from scanfit.qtl.models.best import APART_CM, Query
from scanfit.qtl.models.gains import TERMS
from scanfit.qtl.models.many_traits import ManyTraitSearch, TraitModels
from scanfit.qtl.models.trait_tables import TraitLoci, table_fields
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.scanning.intervals import require_drop
from scanfit.qtl.searching.wiring import Interactions, as_array, form_of
from scanfit.qtl.setup.batch import Batch
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.errors import InputError, counted, listing
from scanfit.runtime.run import Run

_SPAN_TASKS = 64  # whose permutations' maxima are held before they are stored


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SearchTraitsResult(TraitRows, TabledResult):
    """The best model of each of many traits.

    Attributes
    ----------
    traits, n, problems
        For each trait: its name, its number of individuals, and why it could not be searched (or "").
    chromosomes, positions_cm
        The grid.
    interactions : shape (interactions, 2)
        Pairs of loci, numbered from 1.
    best
        Each trait's model and its tests, as arrays. `models` has the same as records.
    maxima : shape (traits, permutations), or None
        The best LOD found for each permutation. None if they went to a file.
    """

    kind: ClassVar[str] = "qtl.search_traits"
    method: str
    interactions: Ints = axes("interaction", "locus")
    best: TraitModels
    maxima: Floats | None = axes("trait", "permutation")
    locus_table: TraitLoci | None = None

    @property
    def models(self) -> list[dict[str, Any]]:
        """For each trait that could be searched, the main keys of its own search's `to_dict`."""
        return [self._model(number) for number in self._done]

    def _loci(self, chromosomes: Ints, positions_cm: Floats) -> list[dict[str, Any]]:
        names = self.chromosome_names[chromosomes]
        return records({"chr": names, "pos": positions_cm})

    def _model(self, i: int) -> dict[str, Any]:
        best = self.best
        model = {
            "trait": self.traits[i],
            "n": int(self.n[i]),
            "lod": float(best.lod[i]),
            "loci": self._loci(best.chromosome[i], best.position_cm[i]),
            "percent": float(best.percent[i]),
            "certified": bool(best.certified[i]),
            "close_pair": bool(best.close_pair[i]),
            "without_close_pair": None,
        }
        if np.isfinite(best.other_lod[i]):
            loci = self._loci(best.other_chromosome[i], best.other_position_cm[i])
            other = {"lod": float(best.other_lod[i]), "loci": loci, "certified": bool(best.other_certified[i])}
            model["without_close_pair"] = other
        if self.perms:
            model |= {name: float(getattr(best, name)[i]) for name in ("threshold", "p", "p_lod")}
            gains = {"gain": best.gain[i], "threshold": best.gain_threshold[i], "p": best.gain_p[i]}
            gains |= {"needed": best.gain_p[i] <= significance.LEVEL}
            model["p_basis"] = verdicts.basis(best.test_certified[i])
            model["gains"] = records({"term": TERMS, **gains})[: len(self._terms)]
        return model

    @property
    def _terms(self) -> tuple[str, ...]:
        """Those whose gain was tested."""
        return TERMS[: np.isfinite(self.best.gain).any(axis=0).sum()]

    def _columns(self) -> Columns:
        done, best = self._done, self.best
        columns = {"trait": np.array(self.traits, object)[done], "n": self.n[done]}
        columns |= {name: getattr(best, name)[done] for name in ("lod", "percent", "certified")}
        for j in range(best.chromosome.shape[1]):
            columns[f"chr{j + 1}"] = self.chromosome_names[best.chromosome[done, j]]
            columns[f"pos{j + 1}"] = best.position_cm[done, j]
        columns |= {"close_pair": best.close_pair[done], "lod_without_close_pair": best.other_lod[done]}
        if self.perms:
            columns |= {name: getattr(best, name)[done] for name in ("threshold", "p", "p_lod")}
            columns["p_basis"] = np.array(list(map(verdicts.basis, best.test_certified[done])), object)
        for t, term in enumerate(self._terms):
            columns[f"gain_{term}"] = best.gain[done, t]
            columns[f"threshold_{term}"] = best.gain_threshold[done, t]
            columns[f"p_{term}"] = best.gain_p[done, t]
        return columns

    def _table(self) -> Columns:
        if (loci := self.locus_table) is None:
            raise InputError("This search made no table of QTL. Ask for it with --table, or table=True.")
        return {
            "trait": np.array(self.traits, object)[loci.trait],
            "n": self.n[loci.trait],
            "chr": self.chromosome_names[self.best.chromosome[self._done].ravel()],
            "pos": self.best.position_cm[self._done].ravel(),
            "lod": loci.lod,
            "drop_low": loci.low_cm,
            "drop_high": loci.high_cm,
            **self._detail_columns(),
        }

    def _later_keys(self) -> dict[str, Any]:
        return {"table": self.table} if self.locus_table else {}

    def _summary(self) -> dict[str, Any]:
        return self._framed(method=self.method, interactions=self.interactions, models=self.models)

    def _text(self) -> str:
        columns, done, best = self._columns(), self._done, self.best
        order = np.argsort(-best.lod[done], kind="stable")
        loci = (self._loci(best.chromosome[i], best.position_cm[i]) for i in done)
        labels = [" ".join(f"{locus['chr']}@{locus['pos']:.1f}" for locus in own) for own in loci]
        columns = {**columns, "loci": np.array(labels, object), "no close pair": columns["lod_without_close_pair"]}
        tests = ["p", *(f"p_{term}" for term in self._terms)] if self.perms else []
        shown = ["trait", "n", "lod", "percent", "loci", *tests]
        form = form_of(best.chromosome.shape[1], len(self.interactions))
        if len(self.interactions):
            form += f" ({','.join(f'{a}:{b}' for a, b in self.interactions)})"
        remarks = [f"Method {self.method}. {_share(best.certified[done])} certified as the best on the grid."]
        if not best.certified[done].all():
            shown.append("certified")
        if best.close_pair.any():
            shown.append("no close pair")
            remarks.append(
                f"In {counted(best.close_pair.sum(), 'model')}, two close loci have opposite effects. "
                f"The last column has the best LOD\nfound without such a pair (within {APART_CM:g} cM)."
            )
        table = text_table({name: columns[name][order] for name in shown}, dict.fromkeys(tests, ".3g"), most=20)
        title = f"The best model of {form}, for {counted(len(done), 'trait')}; the highest LODs"
        return "\n\n".join([title, table, "\n".join([*remarks, *self._test_lines()])])

    def _test_lines(self) -> list[str]:
        if not self.perms:
            return []
        certified = self.best.test_certified[self._done]
        lines = [f"Each trait has {counted(self.perms, 'permutation')} (seed {self.provenance.seed})."]
        if certified.all():
            lines[0] += " All are certified."
        else:
            lines[0] += f" For {counted((~certified).sum(), 'trait')}, not all are certified,"
            lines.append("so p is for the LOD that the trait gets from the same search as its permutations.")
        if self._terms:
            tests = "; ".join(f"p_{term} tests whether the last {term} is needed" for term in self._terms)
            lines += ["p tests against no QTL at all: one real locus is enough to make it small.", f"{tests}."]
        return [*lines, "The p-values allow for the whole genome, but not for the number of traits."]


def _share(flags: Any) -> str:
    return "All models are" if flags.all() else f"Of {counted(len(flags), 'model')}, {flags.sum():,} are"


def search_traits(
    cross: Cross | PathLike,
    traits: Sequence[str] | None = None,
    *,
    loci: int,
    interactions: Interactions = "none",
    method: str = "auto",
    min_distance: float = 5.0,
    effort: float | None = None,
    patience: float = 1.0,
    table: bool = False,
    drop: float = 1.5,
    design: Design | None = None,
    grid: Grid | None = None,
    perms: int = 0,
    gains: bool = True,
    seed: int | None = None,
    out: PathLike | None = None,
    run: Run | None = None,
) -> SearchTraitsResult:
    """`search` for many traits. Those that lack the same individuals share their work.

    A trait that cannot be searched is named in `problems`, and does not stop the others.

    Parameters
    ----------
    traits
        Their names; by default every numeric column that is not in the design, `sex` or `pgm`.
    effort
        For each trait. As the work is shared, it may certify a model that one trait's own search cannot.
    table, drop
        Whether to make the result's `table` of QTL, which may take longer than the search; and its intervals' LOD drop.
    out
        An HDF5 file for the result. The permutations' maxima are streamed to it, and not held in memory.

    The other parameters are those of `search`.
    """
    require_drop(drop)
    query = Query(
        loci=loci, interactions=interactions, method=method, min_distance=min_distance, effort=effort, patience=patience
    )
    batch = Batch(cross, traits, design, grid, perms, resumed_seed(seed, run), merge_ties=True)
    count, remarks, kind = len(batch.traits), batch.remarks(), SearchTraitsResult.kind
    options = query.options() | {"gains": gains}
    best = TraitModels.empty(count, loci)
    with (
        batch.workers(run, kind, **options | {"interactions": query.pairs}) as workers,
        streaming(out, kind, count) as large,
    ):
        large.add("maxima", {"permutation": perms})
        job = ManyTraitSearch(batch, query, gains, workers)
        work = counted(count, "trait") + (f", each with {counted(perms, 'permutation')}" if perms else "")
        verdicts.announce(run, work, job.certifies, job.seconds)
        with workers.stage("Searching traits", len(job.tasks)):
            for _, (numbers, maxima, packed, *columns) in workers.spread(job.work, len(job.tasks), most=_SPAN_TASKS):
                remarks.take_in(packed)
                large.put(numbers, maxima=maxima)
                for field, column in zip(fields(best), columns, strict=True):
                    getattr(best, field.name)[numbers] = column
        if exhausted := [trait for trait, stopped in zip(batch.traits, best.exhausted, strict=True) if stopped]:
            batch.notes.warn(f"DIRECT stopped at its limit of evaluations for: {listing(exhausted)}.")
        chromosomes, positions_cm, _ = grid_table(batch.genome)
        result = SearchTraitsResult(
            **batch.common(remarks, **options, drop=drop),
            **table_fields(batch, best, query, drop, workers) if table else {},
            **large.fields(),
            chromosomes=chromosomes,
            positions_cm=positions_cm,
            method=method,
            interactions=as_array(query.pairs) + 1,
            best=best,
        )
        large.finish(result)
    return result
