"""The one place that sets numba's options."""

import logging
import multiprocessing
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums allows vector instructions. NaN and infinity keep their meaning, since the guards rely on them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


def kernel(function: Function) -> Function:
    """Compile on first use, and cache the result on disk where some folder is writable."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # numba found nowhere to write its cache
        _Notice.outlook = "in every run, since no folder is writable. Set NUMBA_CACHE_DIR to one that is"
        return cast(Function, numba.njit(**_OPTIONS)(function))


class _Notice(event.Listener):
    """Says once why the process waits. It logs, since a warning would be an error where warnings are."""

    is_given, outlook = False, "once: later runs load it from disk"

    def on_start(self, started: event.Event) -> None:
        is_ours = started.data["dispatcher"].py_func.__module__.startswith("strucvol.")
        if is_ours and not self.is_given and multiprocessing.parent_process() is None:
            self.is_given = True
            logging.getLogger("strucvol").warning(
                "strucvol is compiling its numerical code for this kind of model. That takes up to a minute, %s.",
                self.outlook,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


def _prefetch(typing_context: Any, address: Any) -> Any:
    """Ask the processor to start loading the memory at an address. An invalid address does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, flag = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), flag(0), flag(3), flag(1)])

    return numba.void(numba.intp), generate


prefetch: Any = intrinsic(_prefetch)
