"""What every result can do: print, export, plot, and go to and from HDF5."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from scanfit.io.figures import plain_log_ticks
from scanfit.io.output import Columns, PathLike, plain, replacing, require_plot_format, write_csv
from scanfit.io.store import Provenance, creating, opening, read_record, write_record
from scanfit.io.table import TEXT
from scanfit.runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing = TypeVar("Drawing", bound=Callable[..., None])

_KINDS: dict[str, type["Result"]] = {}
_DRAWINGS: dict[str, Callable[..., None]] = {}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ABC):
    """The base of all results.

    Attributes
    ----------
    notes
        What the run assumed, dropped or advises.
    provenance
        Options, seed and hashes of the inputs.
    """

    kind: ClassVar[str]
    notes: tuple[str, ...]
    provenance: Provenance

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    @abstractmethod
    def _summary(self) -> dict[str, Any]: ...

    def _later_keys(self) -> dict[str, Any]:
        """Keys that were added after a kind's first release. They follow all the others, `notes` included."""
        return {}

    @abstractmethod
    def _columns(self) -> Columns: ...

    @abstractmethod
    def _text(self) -> str: ...

    def _draw(self, figure: "Figure") -> None:
        """A job's `plots` module says how each of its results is drawn: see `draws`."""
        import_module(f"scanfit.{self.kind.partition('.')[0]}.plots")
        _DRAWINGS[self.kind](figure, self)

    @property
    def _failed(self) -> bool:
        """Whether the command should exit with status 3."""
        return not getattr(self, "converged", True)

    def __repr__(self) -> str:
        return self._text()

    def _repr_html_(self) -> str:
        """For notebooks."""
        warnings = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes if note.startswith("Warning"))
        return f"<pre>{html.escape(self._text())}</pre>{warnings}"

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return dict(plain({"kind": self.kind, **self._summary(), "notes": self.notes, **self._later_keys()}))

    def to_csv(self, path: PathLike) -> None:
        """Write the main table, as `--csv` does."""
        write_csv(path, self._columns())

    def to_frame(self) -> Any:
        """The main table as a data frame. Needs pandas."""
        import pandas

        def native(column: Any) -> Any:  # pandas does not know NumPy's strings of any length
            return column.astype(object) if getattr(column, "dtype", None) == TEXT else column

        return pandas.DataFrame({name: native(column) for name, column in self._columns().items()})

    def save(self, path: PathLike) -> None:
        """Write HDF5, as `--out` does."""
        with creating(path, self.kind) as file:
            write_record(file, self)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the result, and save the picture if a .png, .svg or .pdf path is given."""
        if path is not None:
            require_plot_format(path)
        from matplotlib import rc_context
        from matplotlib.figure import Figure

        style = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
        with rc_context(style):  # type: ignore[arg-type]
            figure = Figure(layout="constrained", dpi=130)
            self._draw(figure)
            plain_log_ticks(figure)
            if path is not None:
                with replacing(path) as draft:
                    figure.savefig(draft, format=Path(path).suffix[1:].lower())
        return figure


def draws(result_type: type[Result]) -> Callable[[Drawing], Drawing]:
    """Make `function(figure, result)` the plot of a kind of result, which thus need not know of it."""

    def register(function: Drawing) -> Drawing:
        _DRAWINGS[result_type.kind] = function
        return function

    return register


def stored_kind(path: PathLike) -> str:
    with opening(path) as file:
        return str(file.attrs["kind"])


def load_result(path: PathLike) -> Result:
    """Read back a result of any kind that has been imported."""
    with opening(path) as file:
        kind = file.attrs["kind"]
        if kind not in _KINDS:
            raise InputError(
                f"{path} holds '{kind}', which is not a result that this version can show. For a prepared "
                "cross, use `scanfit qtl summary`."
            )
        return read_record(file, _KINDS[kind])
