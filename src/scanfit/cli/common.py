"""The flags that all command groups share, and what is done with a result."""

import dataclasses
import functools
import inspect
import json
import logging
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from scanfit.io.dialect import dialect
from scanfit.io.output import remove_drafts, require_plot_format, require_writable
from scanfit.runtime.errors import InputError
from scanfit.runtime.run import Run

if TYPE_CHECKING:
    from scanfit.io.result import Result

Seed = Annotated[int | None, typer.Option(help="Seed for all that is random. By default one is drawn and reported.")]
Threads = Annotated[int | None, typer.Option(help="Threads to use; all cores by default.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of the table.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print no progress, and no notes but warnings.")]


@dataclass(kw_only=True)
class Reading:
    delimiter: Annotated[str | None, typer.Option(help="Between cells, if it is not recognised.")] = None
    decimal: Annotated[str | None, typer.Option(help="point, comma or both, if a number is ambiguous.")] = None
    encoding: Annotated[str | None, typer.Option(help="Of a table that is not Unicode, such as cp1250.")] = None
    sheet: Annotated[str | None, typer.Option(help="The sheet of a workbook.")] = None
    header_line: Annotated[int | None, typer.Option(help="The line that names the columns.")] = None


def command_group(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of flags as one parameter, so that each flag is declared once.

    A parameter called `reading` takes effect by itself.
    """
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: parameter.annotation for name, parameter in own.items() if dataclasses.is_dataclass(parameter.annotation)
    }
    flags = [
        flag.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, parameter in own.items()
        for flag in (inspect.signature(groups[name]).parameters.values() if name in groups else [parameter])
    ]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
            for name, group in groups.items()
        }
        with dialect(**vars(built.get("reading", Reading()))):
            command(**values, **built)

    run.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run


def split(text: str | None) -> list[str]:
    return [item.strip() for item in (text or "").split(",") if item.strip()]


def split_numbers(text: str, flag: str) -> list[float]:
    try:
        return [float(item) for item in split(text)]
    except ValueError:
        raise InputError(f"{flag} takes numbers separated by commas, not '{text}'.") from None


def assignments(text: str | None, flag: str) -> dict[str, float]:
    values = {}
    for item in split(text):
        name, _, value = item.rpartition("=")
        if not name.strip() or not value.strip():
            raise InputError(f"{flag} takes names and values, such as a=1,b=0.5, not '{item}'.")
        values[name.strip()] = split_numbers(value, flag)[0]
    return values


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Find an output that cannot be written, or that would replace another file of the run, before the work starts."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        require_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is already an input or an output of this run. Choose another name.")
        taken.add(path.resolve())


def print_notes(notes: Iterable[str], quiet: bool) -> None:
    for note in notes:
        if note.startswith("Warning") or not quiet:
            print(note, file=sys.stderr)


class _ToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


def announce_compiling(quiet: bool) -> None:
    logging.getLogger("scanfit.compiling").handlers = [] if quiet else [_ToStderr()]


def run_options(threads: int | None, quiet: bool) -> Run:
    announce_compiling(quiet)
    return Run(threads=threads, progress=not quiet)


@dataclass(kw_only=True)
class Export:
    json: Json = False
    csv: Annotated[Path | None, typer.Option(help="Write the main table to this CSV file.")] = None
    plot: Annotated[Path | None, typer.Option(help="Draw the result in this .png, .svg or .pdf file.")] = None
    quiet: Quiet = False

    def _files(self) -> list[Path | None]:
        return [self.csv, self.plot]

    def check(self, *inputs: Path | None) -> None:
        announce_compiling(self.quiet)
        if self.plot:
            require_plot_format(self.plot)
        check_outputs(self._files(), inputs)

    def deliver(self, result: "Result") -> None:
        print_notes(result.notes, self.quiet)
        if self.csv:
            result.to_csv(self.csv)
        if self.plot:
            result.plot(self.plot)
        print(json.dumps(result.to_dict()) if self.json else result)


@dataclass(kw_only=True)
class Output(Export):
    out: Annotated[Path | None, typer.Option(help="Store the result in this HDF5 file.")] = None
    seed: Seed = None
    threads: Threads = None

    def _files(self) -> list[Path | None]:
        return [self.out, *super()._files()]

    @property
    def run(self) -> Run:
        return run_options(self.threads, self.quiet)

    def store_and_deliver(self, result: "Result") -> None:
        if self.out:
            result.save(self.out)
        self.conclude(result)

    def conclude(self, result: "Result") -> None:
        self.deliver(result)
        if result._failed:
            raise typer.Exit(3)


@dataclass(kw_only=True)
class LongOutput(Output):
    resume: Annotated[bool, typer.Option("--resume", help="Go on from the checkpoint beside --out.")] = False
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler to run on.")] = None

    @property
    def _checkpoint(self) -> Path | None:
        return self.out.with_name(f"{self.out.name}.checkpoint") if self.out else None

    @property
    def run(self) -> Run:
        if self.out and self.resume:
            remove_drafts(self.out)
        return dataclasses.replace(
            super().run, checkpoint=self._checkpoint, resume=self.resume, executor=self.scheduler
        )

    def deliver(self, result: "Result") -> None:
        super().deliver(result)
        if self._checkpoint:
            self._checkpoint.unlink(missing_ok=True)
