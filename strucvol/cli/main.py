"""Running a command, with one line on standard error for each warning and for an error."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr
from typing import Any

from strucvol.cli import commands
from strucvol.cli.arguments import ASSET_FLAGS, FILE_FLAGS, UsageError, make_parser
from strucvol.cli.demo import demo
from strucvol.exceptions import StrucvolError, StrucvolWarning

_FLAGS = (
    *FILE_FLAGS,
    *(f"assets_{name}" for name in ASSET_FLAGS),
    "assets",
    "missing",
    "dist",
    "mean",
    "start",
    "window",
)
_KEYWORD = re.compile(rf"(?<![\w'])({'|'.join(_FLAGS)})=(True\b|'[^']*'|\d+)?")
_PHRASES = {
    "dayfirst=False": "--monthfirst",
    "strucvol.to_returns(prices)": "--prices",
    "Raise maxiter": "Raise --fit maxiter=N",
}


def _one_line(message: object) -> str:
    """Put a message on one line, with the library's keywords spelled as this command's flags."""
    text = " ".join("".join(c if c.isprintable() else " " for c in str(message)).split())
    for phrase, flag in _PHRASES.items():
        text = text.replace(phrase, flag)
    return _KEYWORD.sub(
        lambda m: f"--{m[1].replace('_', '-')}" + (f" {m[2]}" if m[2] not in (None, "True") else ""), text
    )


def _fail(message: object, status: int) -> int:
    print(f"strucvol: error: {_one_line(message)}", file=sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    shown: list[str] = []
    errors = sys.stderr

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if (text := _one_line(message)) not in shown:
            shown.append(text)
            print(f"strucvol: warning: {text}", file=errors)

    debug = False
    try:
        args = make_parser().parse_args(argv)
        debug = args.debug
        with warnings.catch_warnings(), redirect_stderr(io.StringIO() if getattr(args, "quiet", False) else errors):
            warnings.simplefilter("always", StrucvolWarning)
            warnings.showwarning = show
            if args.command == "demo":
                demo()
                return 0
            return 0 if getattr(commands, args.command)(args, shown) else 3
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:  # as under "| head"; Python would complain again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except UsageError as error:
        return _fail(error, 2)
    except Exception as error:
        if debug:
            raise
        if isinstance(error, MemoryError):
            return _fail("out of memory. Use fewer assets or dates, or a model with fewer parameters.", 1)
        if isinstance(error, StrucvolError | OSError):
            return _fail(error, 1)
        return _fail(f"{type(error).__name__}: {error}. Check the options' values; --debug shows where it failed.", 1)
