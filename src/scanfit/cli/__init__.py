"""The `scanfit` command. Each command parses its flags, makes one call to the Python API, and prints."""

import atexit
import gc
import io
import json
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

import scanfit
from scanfit.cli.common import Export, Json, Quiet, announce_compiling, check_outputs, command_group, grouped

_GROUPS = ("qtl", "ode", "curve", "assay")
_GRACE_SECONDS, _FINISHING_SECONDS = 1.3, 60.0  # after Ctrl-C
_ALLOCATIONS_PER_COLLECTION = 100_000  # at Python's 700, a tenth of a short run goes to seeking garbage in its imports


def build_app(first_word: str = "") -> typer.Typer:
    """Setting up every flag of every command takes a tenth of a second, so a named group is set up alone."""
    app = command_group("Compiled fitting scans. Exit status: 0 done, 2 bad input, 3 not converged, 130 interrupted.")
    app.callback()(_root)
    app.command()(show)
    app.command("compile")(compile_ahead)
    for name in [first_word] if first_word in _GROUPS else _GROUPS:
        app.add_typer(import_module(f"scanfit.cli.{name}").app, name=name)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"scanfit {scanfit.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@grouped
def show(
    file: Annotated[Path, typer.Argument(help="An HDF5 file that --out wrote.")],
    export: Export,
    table: Annotated[Path | None, typer.Option(help="Write the table of QTL to this CSV file.")] = None,
) -> None:
    """Print, plot or export a stored result."""
    export.check(file)
    check_outputs([table], [file, export.csv, export.plot])
    result = scanfit.load(file)
    if table:
        if not hasattr(result, "table_to_csv"):
            raise scanfit.InputError(f"{file} holds '{result.kind}', which has no table of QTL. Use --csv.")
        result.table_to_csv(table)
    export.deliver(result)


def compile_ahead(
    jobs: Annotated[list[str] | None, typer.Argument(help="qtl, ode, curve or assay; all by default.")] = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Fill the cache of compiled code, so that no later run waits for the compiler."""
    announce_compiling(quiet)
    folder = scanfit.precompile(*jobs or ())
    print(json.dumps({"cache": str(folder)}) if as_json else f"The compiled code is in {folder}.")


def _exit_soon_after_ctrl_c() -> None:
    """The compiler, and some long kernels, do not return to Python in time. No file is harmed by a sudden end.

    A search that says that it is finishing its best fit so far gets longer, unless Ctrl-C is pressed again.
    """
    finishing = threading.Event()
    logging.getLogger("scanfit.finishing").addFilter(lambda _: finishing.set() is None)  # type: ignore[func-returns-value]
    ours, signals = socket.socketpair()
    signals.setblocking(False)
    signal.set_wakeup_fd(signals.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while signal.SIGINT not in ours.recv(64):
            pass
        if finishing.wait(_GRACE_SECONDS):
            ours.settimeout(_FINISHING_SECONDS)
            with suppress(TimeoutError):
                while signal.SIGINT not in ours.recv(64):
                    pass
        os._exit(130)

    threading.Thread(target=watch, daemon=True).start()


def main(arguments: Sequence[str] | None = None) -> None:
    logging.getLogger("scanfit").addHandler(logging.NullHandler())  # notes are printed with the result
    if arguments is None:  # the process is ours
        arguments = sys.argv[1:]
        gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
        atexit.register(gc.freeze)  # files are closed by then, and a last search for garbage would only delay the end
        _exit_soon_after_ctrl_c()
    if isinstance(sys.stdout, io.TextIOWrapper):  # the terminal may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app(arguments[0] if arguments else "")(args=arguments, prog_name="scanfit")
    except scanfit.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print("Error: this run needs more memory than is free. Try a smaller part of the data.", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # a reader such as `head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
