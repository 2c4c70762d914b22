"""A progress bar on standard error, which appears once the work has taken a moment."""

import sys
from typing import Any


class Progress:
    """`show` is None for a terminal or a notebook only."""

    def __init__(self, show: bool | None) -> None:
        self._show = (
            (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules if show is None else show
        )
        self._bar: Any = None

    def __call__(self, stage: str, done: int, total: int | None = None, residual: float | None = None) -> None:
        if not self._show:
            return
        if self._bar is None:
            from tqdm import tqdm

            layout = None if total else "{desc}: pass {n}{postfix} [{elapsed}]"
            self._bar = tqdm(total=total, initial=done, delay=1, leave=False, miniters=0, bar_format=layout)
        self._bar.set_description_str(stage, refresh=False)
        self._bar.set_postfix_str("" if residual is None else f"residual {residual:.1e}", refresh=False)
        self._bar.n = done
        self._bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
