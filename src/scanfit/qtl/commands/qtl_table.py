"""The table of QTL that scans and models have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from scanfit.io.output import Columns, PathLike, records, write_csv
from scanfit.io.result import Result
from scanfit.qtl.scanning.table import Details


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TabledResult(Result):
    """The base of results that list QTL. `details` is None in a result that was stored without them."""

    details: Details | None = None

    @abstractmethod
    def _table(self) -> Columns: ...

    @property
    def table(self) -> list[dict[str, Any]]:
        """A row for each QTL: its markers, interval, effect and share of the variance."""
        return records(self._table())

    def table_to_csv(self, path: PathLike) -> None:
        """Write `table`, as `--table` does."""
        write_csv(path, self._table())

    def _detail_columns(self) -> dict[str, Any]:
        return {} if self.details is None else self.details.columns()
