"""Progress bars, driven from Python so that compiled programs hold no callback."""

from tqdm import tqdm


def progress_bar(total: int | None, unit: str, show: bool | None) -> tqdm:
    """A bar on standard error. With `show=None` it appears on a terminal, after two seconds."""
    disable = None if show is None else not show
    return tqdm(total=total, unit=unit, disable=disable, delay=0 if show else 2, leave=False)
