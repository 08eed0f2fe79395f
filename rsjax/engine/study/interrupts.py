"""Ending a study on a signal, and keeping that out of steps that must happen whole."""

# `signal` tries to turn each handler into an enum, which took a fifth of an ask and tell.
import _signal
import contextlib
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from types import FrameType

Handler = Callable[[int, FrameType | None], object]

_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_HELD = (signal.SIGINT, *_ENDINGS)


@contextlib.contextmanager
def ending_like_ctrl_c() -> Iterator[None]:
    """Have SIGTERM and SIGHUP raise `KeyboardInterrupt`, where they would end the process."""
    is_main = threading.current_thread() is threading.main_thread()
    fatal = [n for n in _ENDINGS if is_main and signal.getsignal(n) == signal.SIG_DFL]
    try:
        for number in fatal:
            signal.signal(number, signal.default_int_handler)
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


class _Gate:
    """Stands before the handlers of Ctrl-C and its kin, and holds them back while it is shut."""

    def __init__(self, handlers: Mapping[int, Handler]) -> None:
        self.handlers, self.depth = handlers, 0
        self.caught: tuple[int, FrameType | None] | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.depth:
            self.caught = number, frame
        else:
            self.handlers[number](number, frame)

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *exception: object) -> None:
        self.depth -= 1
        if self.caught and not self.depth:
            details, self.caught = self.caught, None
            self(*details)


class _Installed(threading.local):
    gate: _Gate | None = None


_INSTALLED = _Installed()


class _Gated:
    """Puts a gate before the handlers for the length of a block; `shut` for all of it, or open."""

    def __init__(self, shut: bool) -> None:
        is_main = threading.current_thread() is threading.main_thread()
        found = {number: _signal.getsignal(number) for number in _HELD} if is_main else {}
        self._gate = _Gate({number: h for number, h in found.items() if callable(h)})
        self._gate.depth, self._outer = int(shut), _INSTALLED.gate

    def __enter__(self) -> None:
        try:
            for number in self._gate.handlers:
                _signal.signal(number, self._gate)
            _INSTALLED.gate = self._gate
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *exception: object) -> None:
        _INSTALLED.gate = self._outer
        try:
            for number, handler in self._gate.handlers.items():
                _signal.signal(number, handler)
        finally:
            if self._gate.depth:
                self._gate.__exit__()


def gated() -> contextlib.AbstractContextManager[None]:
    """Make `uninterrupted` cheap within the block, which Ctrl-C can itself still end."""
    return _Gated(shut=False)


def uninterrupted() -> contextlib.AbstractContextManager[None]:
    """Put off Ctrl-C until the block ends, so that the journal and the memory agree."""
    return _INSTALLED.gate or _Gated(shut=True)
