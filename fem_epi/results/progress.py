"""A progress bar on standard error, which appears once the work has taken a moment."""

import sys
import time
from typing import Any

# In seconds.
DELAY = 1.0


class Progress:
    """`show` is None for a terminal or a notebook only."""

    def __init__(self, show: bool | None) -> None:
        self._show = (
            (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules if show is None else show
        )
        self._bar: Any = None
        self._due = time.monotonic() + DELAY

    def __call__(self, stage: str, done: int, total: int | None = None, residual: float | None = None) -> None:
        if not self._show:
            return
        if self._bar is not None and (done < self._bar.n or total != self._bar.total):
            # Another solve has begun, and a tqdm bar stands still while its count is below one that it has shown.
            self.close()
        if self._bar is None:
            from tqdm import tqdm

            layout = None if total else "{desc}: pass {n}{postfix} [{elapsed}]"
            delay = max(self._due - time.monotonic(), 0)
            self._bar = tqdm(
                total=total, initial=done, delay=delay, leave=False, miniters=0, desc=stage, bar_format=layout
            )
        self._bar.set_description_str(stage, refresh=False)
        self._bar.set_postfix_str("" if residual is None else f"residual {residual:.1e}", refresh=False)
        self._bar.n = done
        self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
