"""The application, and how it ends: one message and an exit code, never a traceback."""

import errno
import os
import signal
import sys
import warnings
from typing import Annotated, Any

import typer

import calibrate
from calibrate.errors import InputError, InputWarning, raise_outside_cause

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"calibrate {calibrate.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find out which growth rules explain real trees."""


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _flush_results() -> None:
    """Results that were sent to a file on a full disk must fail here, and not as Python ends."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python would try again.
        error.filename = "standard output"
        raise


def main() -> None:
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", InputWarning)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)  # The terminal was closed.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A Windows code page lacks some characters.
            stream.reconfigure(errors="replace")
    try:
        try:
            app(prog_name="calibrate")
        finally:
            _flush_results()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print("error: out of memory; use fewer jobs or smaller trees", file=sys.stderr)
        sys.exit(1)
    except SystemError as error:
        try:
            raise_outside_cause(error)
        except KeyboardInterrupt:
            sys.exit(130)
        raise
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        cause = error.strerror or str(error)
        if cause == os.strerror(errno.EACCES) and place.lower().endswith((".csv: ", ".xlsx: ")):
            cause += "; if it is open in Excel, close it and run the command again"
        print(f"error: {place}{cause}", file=sys.stderr)
        wrong_path = (
            FileNotFoundError
            | FileExistsError
            | IsADirectoryError
            | NotADirectoryError
            | PermissionError
        )
        sys.exit(2 if isinstance(error, wrong_path) else 1)
