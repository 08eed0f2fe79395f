"""How the command spares compilation: the CPU, a cache, and no optimising of small work."""

import contextlib
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

MOST_BYTES = 500_000_000
_UNOPTIMISED = "jax_disable_most_optimizations"
_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"


def prefer_cpu() -> None:
    """Leave a GPU alone, unless the user names it. It is slower here, and the runs may need it."""
    if not jax.config.values["jax_platforms"]:
        jax.config.update("jax_platforms", "cpu")


def keep_programs() -> None:
    """Keep compiled programs between calls, in the user's own cache or else in a private folder."""
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):  # With no folder to be had, compile each time.
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rsjax"
        prepare(folder)
        _heal_on_warnings(folder)
        # The environment would come too late under `python -m`, and reach the user's programs.
        jax.config.update("jax_compilation_cache_dir", str(folder))


@contextlib.contextmanager
def unoptimised() -> Iterator[None]:
    """Compile in half the time, to code that runs several times slower."""
    before = jax.config.values[_UNOPTIMISED]
    jax.config.update(_UNOPTIMISED, True)
    try:
        yield
    finally:
        jax.config.update(_UNOPTIMISED, before)


def prepare(folder: Path) -> None:
    """Make the folder private, since JAX runs what it finds there, and trim it to its limit."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    room, status = MOST_BYTES, folder.stat()
    if hasattr(os, "getuid"):
        if status.st_uid != os.getuid():
            raise PermissionError(f"{folder} belongs to another user.")
        folder.chmod(0o700)
        room = -1 if status.st_mode & 0o022 else room  # Others could have written its entries.
    entries = {entry: entry.stat() for entry in folder.glob("*-cache")}
    for entry in sorted(entries, key=lambda e: -max(entries[e].st_atime, entries[e].st_mtime)):
        room -= entries[entry].st_size
        if room < 0:
            entry.unlink(missing_ok=True)


def _heal_on_warnings(folder: Path) -> None:
    """JAX warns of a torn entry and compiles again, but saves only where there is no file."""
    show = warnings.showwarning

    def heal(message: Warning | str, *details: object, **more: object) -> None:
        if not (found := re.match(_TROUBLE, str(message))):
            return show(message, *details, **more)  # type: ignore[arg-type]
        with contextlib.suppress(OSError):
            for entry in folder.iterdir():
                if entry.name.startswith(f"{found[2]}-"):
                    entry.unlink(missing_ok=True)

    warnings.filterwarnings("always", _TROUBLE)
    warnings.showwarning = heal
