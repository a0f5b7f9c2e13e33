"""A progress bar for terminals and notebooks, which never redraws itself into a log file."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress(label: str, total: int | None, wanted: bool | None) -> Iterator[Callable[[int], Any]]:
    """Yield a function to call with each count of finished steps.

    `wanted` is None to show a bar only to someone watching. If it is True and nobody is, one plain
    line marks the end.
    """
    if wanted is not False and is_watched():
        with tqdm(total=total, desc=label, unit=" steps") as bar:
            yield bar.update
        return
    yield lambda count: None
    if wanted:
        print(f"{label}: 100% done", file=sys.stderr)
