"""What the commands share: logs and progress on standard error, and the exit status."""

import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.progress import Progress

from streamid.errors import BusyError, InputError, UnreachableError
from streamid.logs import log_to_standard_error


def application(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def launch(app: typer.Typer) -> None:
    """Run a command. A fault in the user's input is a message and status 2, never a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for a terminal that lacks Ω
    log_to_standard_error()
    try:
        app()
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(os.EX_TEMPFAIL if isinstance(error, BusyError) else 2)
    except UnreachableError as error:
        sys.exit(str(error))


def progress_bar() -> Progress:
    console = Console(stderr=True)
    return Progress(console=console, transient=console.is_terminal, redirect_stdout=False)


@contextmanager
def progress_of(work: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share that is done."""
    with progress_bar() as progress:
        task = progress.add_task(work, total=1)
        yield lambda share: progress.update(task, completed=share)


def output() -> Console:
    """Standard output, on which users' text is never read as markup, and a file's lines are not folded."""
    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else 1000)
