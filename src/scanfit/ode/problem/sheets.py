"""One table, wide or long: its quantities, its times, and the experiment of each row."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scanfit.io.frame import Frame
from scanfit.ode.problem.clock import Times, column_times
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.errors import InputError, Notes, listing, unknown
from scanfit.runtime.properties import cached_property

_VALUE_NAMES = ("value", "values", "measurement", "dv")


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Names of columns. In a long table, `observable` says what each row's `value` is of."""

    time: str
    space: str | None = None
    experiment: str | None = None
    observable: str | None = None
    value: str | None = None
    date_format: str | None = None


def long_layout(
    frame: Frame, layout: Layout, measured: Collection[str], at: Callable[..., str], notes: Notes
) -> Layout:
    """A table is long if it has the columns that [data] names; or has no `measured` column, but one that names them."""
    wide = replace(layout, observable=None, value=None)
    if layout.observable not in frame.columns and any(name in frame.columns for name in measured):
        return wide
    for key, name in (("observable", layout.observable), ("value", layout.value)):
        if name is not None and name not in frame.columns:
            raise InputError(
                f"{at('data', key)}: {frame.name} lacks a column. {unknown('column', name, frame.columns)}"
            )
    taken = (layout.time, layout.space, layout.experiment, layout.observable, layout.value, *frame.unread)
    spare = [name for name in frame.columns if name not in taken]
    naming = [layout.observable] if layout.observable else [c for c in spare if set(frame.text(c)) & set(measured)]
    if not naming:
        return wide
    spare = [name for name in spare if name not in naming]
    values = [layout.value] if layout.value else [name for name in spare if name.lower() in _VALUE_NAMES] or spare
    if len(naming) != 1 or len(values) != 1:
        raise InputError(
            f"{at('data')}: {frame.name} seems to be a long table. Name two of its columns here: observable = "
            f'"{naming[0]}", and `value`, which may be one of {listing(values)}.'
        )
    if not (layout.observable and layout.value):
        notes.info(f"Took {frame.name} as a long table, in which '{naming[0]}' says what each '{values[0]}' is of.")
    return replace(layout, observable=naming[0], value=values[0])


class Sheet:
    """A quantity is a column; or in a long table also a label, whose values are missing in the rows of other labels.

    `own` is the experiment of the whole table, if it holds just one. A `shared` table holds for every experiment.
    `keys` say where the problem file names the table.
    """

    def __init__(
        self,
        frame: Frame,
        layout: Layout,
        at: Callable[..., str],
        own: str | None = None,
        *,
        shared: bool = False,
        keys: Sequence[str] = ("data",),
    ) -> None:
        self.frame = frame
        self.layout = layout
        self._at = at
        self._own = own
        self._shared = shared
        self._keys = keys
        self._numbers: dict[str, Floats] = {}

    @cached_property
    def labels(self) -> list[str]:
        """Those of a long table, each once."""
        return [label for label in dict.fromkeys(self._row_labels) if label] if self.layout.observable else []

    @cached_property
    def _row_labels(self) -> Array:
        assert self.layout.observable and self.layout.value
        return self.frame.labels(self.layout.observable, ~np.isnan(self.frame.numeric(self.layout.value)))

    @property
    def quantities(self) -> list[str]:
        return [*self.labels, *self.frame.columns]

    def has(self, name: str) -> bool:
        return name in self.labels or name in self.frame.columns

    def require(self, name: str, *keys: str) -> None:
        if not self.has(name):
            what = "column or label" if self.labels else "column"
            raise InputError(
                f"{self._at(*keys)}: {self.frame.name} lacks a {what}. {unknown(what, name, self.quantities)}"
            )

    def rows_of(self, name: str) -> Array:
        """A mask of the rows that are meant to hold this quantity."""
        return np.asarray(self._row_labels == name) if name in self.labels else np.ones(len(self.frame), bool)

    def numeric(self, name: str, *keys: str) -> Floats:
        if name not in self._numbers:
            self.require(name, *keys)
            values = self.frame.numeric(str(self.layout.value) if name in self.labels else name)
            self._numbers[name] = np.where(self.rows_of(name), values, np.nan)
        return self._numbers[name]

    @cached_property
    def times(self) -> Times:
        self.require(self.layout.time, *self._keys, "time")
        return column_times(self.frame, self.layout.time, self.layout.date_format)

    def require_experiments(self, needed: Array) -> None:
        """Refuse a blank where one of these rows should name its experiment."""
        if self._own is None and self.layout.experiment:
            self.require(self.layout.experiment, "data", "experiment")
            self.frame.labels(self.layout.experiment, needed)

    @cached_property
    def experiments(self) -> dict[str, Ints]:
        """The rows of each."""
        if self._own is not None or not self.layout.experiment:
            return {self._own or "": np.arange(len(self.frame))}
        self.require(self.layout.experiment, "data", "experiment")
        rows: dict[str, list[int]] = {}
        for row, label in enumerate(self.frame.text(self.layout.experiment)):
            rows.setdefault(label, []).append(row)
        return {label: np.array(own, np.int64) for label, own in rows.items() if label}

    def rows_in(self, experiment: str) -> Ints:
        return self.experiments.get("" if self._shared else experiment, np.zeros(0, np.int64))

    def require_finite(self, values: Floats, rows: Ints, what: str, positive: bool = False) -> None:
        """`values` are those of these rows."""
        least, kind = (0.0, "finite positive") if positive else (-np.inf, "finite")
        if (bad := ~((values > least) & (values < np.inf))).any():
            raise InputError(f"{self.frame.place(int(rows[bad.argmax()]))}: {what} must be a {kind} number.")
