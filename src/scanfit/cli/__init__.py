"""The `scanfit` command. Each command parses its flags, makes one call to the Python API, and prints."""

import io
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

import scanfit
from scanfit.cli import assay, curve, ode, qtl
from scanfit.cli.common import Export, command_group, grouped

app = command_group("Compiled fitting scans. Exit status: 0 done, 2 bad input, 3 not converged, 130 interrupted.")
app.add_typer(qtl.app, name="qtl")
app.add_typer(ode.app, name="ode")
app.add_typer(curve.app, name="curve")
app.add_typer(assay.app, name="assay")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"scanfit {scanfit.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
@grouped
def show(file: Annotated[Path, typer.Argument(help="An HDF5 file that --out wrote.")], export: Export) -> None:
    """Print, plot or export a stored result."""
    export.check(file)
    export.deliver(scanfit.load(file))


def _exit_soon_after_ctrl_c() -> None:
    """The compiler, and some long kernels, do not return to Python in time. No file is harmed by a sudden end."""
    ours, signals = socket.socketpair()
    signals.setblocking(False)
    signal.set_wakeup_fd(signals.detach(), warn_on_full_buffer=False)

    def watch() -> None:
        while signal.SIGINT not in ours.recv(64):
            pass
        time.sleep(1.3)
        os._exit(130)

    threading.Thread(target=watch, daemon=True).start()


def main(arguments: Sequence[str] | None = None) -> None:
    logging.getLogger("scanfit").addHandler(logging.NullHandler())  # notes are printed with the result
    if arguments is None:
        _exit_soon_after_ctrl_c()
    if isinstance(sys.stdout, io.TextIOWrapper):  # the terminal may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(args=arguments, prog_name="scanfit")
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
