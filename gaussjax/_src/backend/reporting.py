"""Word of a long step from deep inside it, for whichever progress bar is showing."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

Listener = Callable[[str, int, int], None]  # a label, the work done, and the whole

_listener = contextvars.ContextVar[Listener | None]("listener", default=None)


@contextlib.contextmanager
def heard_by(listener: Listener) -> Iterator[None]:
    before = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(before)


def report(label: str, done: int, total: int) -> None:
    if listener := _listener.get():
        listener(label, done, total)
