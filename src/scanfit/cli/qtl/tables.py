"""The flags of the commands that give a table of QTL."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

from typer import Option

from scanfit.cli.common import Export, LongOutput, Output

if TYPE_CHECKING:
    from scanfit.io.result import Result
    from scanfit.qtl.commands.qtl_table import TabledResult

Drop = Annotated[float, Option(help="The LOD drop of the support intervals.")]


@dataclass(kw_only=True)
class TableExport(Export):
    table: Annotated[Path | None, Option(help="Write the table of QTL to this CSV file.")] = None

    def _files(self) -> list[Path | None]:
        return [*super()._files(), self.table]

    def deliver(self, result: "Result") -> None:
        if self.table:
            cast("TabledResult", result).table_to_csv(self.table)
        super().deliver(result)


@dataclass(kw_only=True)
class TableOutput(TableExport, Output):
    pass


@dataclass(kw_only=True)
class LongTableOutput(TableExport, LongOutput):
    pass
