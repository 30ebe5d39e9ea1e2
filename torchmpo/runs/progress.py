"""The progress bar, in physical time."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from tqdm import tqdm

BAR = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}{postfix}]"


@contextlib.contextmanager
def progress_bar(
    start: float, end: float, shown: bool, now: float | None = None, label: str = "t"
) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the time reached, and a remark or None."""
    span, now = abs(end - start), start if now is None else now
    pace = {"mininterval": 0.1 if sys.stderr.isatty() else 10, "miniters": 0, "smoothing": 0.05}
    title = f"{label} = {now:.4g} of {end:.4g}"
    with tqdm(
        desc=title, total=span, initial=abs(now - start), disable=not (shown and span), bar_format=BAR, **pace
    ) as bar:

        def show(time: float, remark: Any = None) -> None:
            bar.set_description_str(f"{label} = {time:.4g} of {end:.4g}", refresh=False)
            if remark:
                bar.set_postfix_str(remark, refresh=False)
            bar.update(min(abs(time - start), span * (1 - 1e-12)) - bar.n)

        yield show
