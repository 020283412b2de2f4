"""The `lagfit` command: argument parsing and terminal output only."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence

from lagfit.cli.parser import build_parser
from lagfit.cli.status import BAD_INPUT, INTERRUPTED
from lagfit.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    """The exit status is 0 when done, 2 for bad input, and 3 if a fit did not converge."""
    if argv is None:  # lagfit has the process to itself
        _collect_less()
    # A column's name may not fit the terminal's encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        arguments = build_parser().parse_args(argv)
        from lagfit.cli.commands import COMMANDS

        status = COMMANDS[arguments.command](arguments)
        sys.stdout.flush()
        return status
    except InputError as error:
        if (unsaved := getattr(error, "result", None)) is not None:
            _show(repr(unsaved))
        _say(f"lagfit: error: {' '.join(str(error).split())}")
        return BAD_INPUT
    except KeyboardInterrupt as stop:
        saved = getattr(stop, "folder", None)
        outcome = f"what was finished is in {saved}" if saved else "nothing was left half written"
        _say(f"lagfit: interrupted; {outcome}")
        return INTERRUPTED
    except BrokenPipeError:  # as in `lagfit simulate ... | head`
        _drop_output()
        return 0
    except OSError as error:  # as when the output, or the folder for temporary files, is full
        _show("")
        _say(f"lagfit: error: {error}")
        return BAD_INPUT


def _show(text: str) -> None:
    """On standard output if that can be written, and else on standard error."""
    try:
        print(text, end="\n" * bool(text), flush=True)
    except OSError:
        _drop_output()
        print(text, end="\n" * bool(text), file=sys.stderr)


def _drop_output() -> None:
    """Or Python would fail again to write it, on its way out."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _collect_less() -> None:
    """Searching the libraries' objects for cycles would take a fifth of a short fit's time."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _say(message: str) -> None:
    print(f"\r\033[K{message}" if sys.stderr.isatty() else message, file=sys.stderr)
