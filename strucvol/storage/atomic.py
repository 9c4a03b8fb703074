"""Writing a file so that it appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from strucvol.exceptions import StrucvolError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` once it is complete. On any failure the old one stays."""
    if not isinstance(path, str | os.PathLike):
        raise StrucvolError(f"Give the path of the file to write, not {type(path).__name__}.")
    try:
        target = Path(path).expanduser()
        if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
            with target.open("wb") as stream:
                yield stream
            return
        target = target.resolve()
        partial = target.with_name(f".{secrets.token_hex(8)}.partial")
        stream = partial.open("xb")
        try:
            with stream:
                if target.exists():
                    shutil.copymode(target, partial)
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise StrucvolError(f"Cannot write {path}: {error.strerror or error}. Choose another path.") from error
