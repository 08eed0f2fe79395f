"""Keeping Ctrl-C out of steps that must happen whole."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


class _Gate:
    """Stands before the handler of Ctrl-C, and holds it back while it is shut."""

    def __init__(self, handler: Callable[[int, FrameType | None], object]) -> None:
        self.handler, self.depth = handler, 0
        self.caught: tuple[int, FrameType | None] | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.depth:
            self.caught = number, frame
        else:
            self.handler(number, frame)

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *exception: object) -> None:
        self.depth -= 1
        if self.caught and not self.depth:
            details, self.caught = self.caught, None
            self.handler(*details)


class _Installed(threading.local):
    gate: _Gate | None = None


_INSTALLED = _Installed()


@contextlib.contextmanager
def gated() -> Iterator[contextlib.AbstractContextManager[None]]:
    """Make `uninterrupted` cheap within the block, which Ctrl-C can itself still end."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield contextlib.nullcontext()
        return
    gate, outer = _Gate(handler), _INSTALLED.gate
    try:
        signal.signal(signal.SIGINT, gate)
        _INSTALLED.gate = gate
        yield gate
    finally:
        _INSTALLED.gate = outer
        signal.signal(signal.SIGINT, handler)


def uninterrupted() -> contextlib.AbstractContextManager[None]:
    """Put off Ctrl-C until the block ends, so that the journal and the memory agree."""
    return _INSTALLED.gate or _behind_own_gate()


@contextlib.contextmanager
def _behind_own_gate() -> Iterator[None]:
    with gated() as gate, gate:
        yield
