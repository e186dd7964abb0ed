"""The table of QTL for many traits' models: each trait's rows are those that its own search would give."""

from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

import numpy as np

from scanfit.io.store import axes
from scanfit.qtl.models.best import Query
from scanfit.qtl.models.many_traits import TraitModels
from scanfit.qtl.models.regression import Regression
from scanfit.qtl.models.support import fields_with_table
from scanfit.qtl.setup.batch import Batch, Remarks
from scanfit.runtime.arrays import Floats, Ints
from scanfit.runtime.workers import Workers


@dataclass(frozen=True, kw_only=True, eq=False)
class TraitLoci:
    """A row for each locus of each trait that has a model, with the LOD that it adds and its support interval."""

    trait: Ints = axes("qtl")
    lod: Floats = axes("qtl")
    low_cm: Floats = axes("qtl", units="cM")
    high_cm: Floats = axes("qtl", units="cM")


def table_fields(batch: Batch, best: TraitModels, query: Query, drop: float, workers: Workers) -> dict[str, Any]:
    """The fields `locus_table` and `details`. Some trait must have a model."""
    loci, details = {}, {}
    with workers.stage("Describing the loci", len(batch.traits)):
        for group in batch.groups:
            for number, study in batch.studies(group, query.loci, len(query.pairs), Remarks()).items():
                if np.isnan(best.lod[number]):
                    continue
                parts = [batch.genome[c] for c in best.chromosome[number]]
                places = [(part, part.place_of(cm)) for part, cm in zip(parts, best.position_cm[number], strict=True)]
                model = Regression(study, places, query.pairs, study.sex_linked)
                fields = fields_with_table(model, drop, query.min_distance)
                details[number] = fields["details"]
                loci[number] = TraitLoci(
                    trait=np.full(query.loci, number),
                    lod=fields["drop_one"].lod[: query.loci],
                    low_cm=fields["support"].low_cm,
                    high_cm=fields["support"].high_cm,
                )
                workers.advance(1)
    order = sorted(loci)
    return {"locus_table": _joined([loci[i] for i in order]), "details": _joined([details[i] for i in order])}


def _joined(records: Sequence[Any]) -> Any:
    """Records of one kind, with their arrays end to end. All else is the first one's."""
    joined = {}
    for name, value in vars(records[0]).items():
        own = [getattr(record, name) for record in records]
        if isinstance(value, np.ndarray):
            joined[name] = np.concatenate(own)
        elif is_dataclass(value):
            joined[name] = _joined(own)
    return replace(records[0], **joined)
