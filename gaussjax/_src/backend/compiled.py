"""The library's own `jit`, which bounds the programs that it keeps.

JAX keeps thousands. Each holds about 3 MB and 25 memory mappings, and Linux ends a process at
65,530 mappings. The user's own programs are never dropped.
"""

import contextvars
import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax

# Those in use are a few dozen, so compiling them again adds about a twentieth.
MOST_PROGRAMS = 384

_is_tracing = contextvars.ContextVar("is_tracing", default=False)


class _Store:
    def __init__(self) -> None:
        self.functions: weakref.WeakSet[Any] = weakref.WeakSet()
        self.programs, self.lock = 0, threading.Lock()


_store = _Store()


def jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    @functools.wraps(function)
    def counted(*arguments: Any, **named: Any) -> Any:
        _store.programs += not _is_tracing.get()  # an inner one is part of the outer's program
        before = _is_tracing.set(True)
        try:
            return function(*arguments, **named)
        finally:
            _is_tracing.reset(before)

    found = jax.jit(counted, **options)
    with _store.lock:
        _store.functions.add(found)
    return found


def make_room() -> None:
    """Drop all our programs if they are too many."""
    if _store.programs <= MOST_PROGRAMS or _is_tracing.get():
        return
    with _store.lock:
        _store.programs, functions = 0, list(_store.functions)
    for function in functions:
        function.clear_cache()
