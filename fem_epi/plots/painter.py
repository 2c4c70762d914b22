"""A second process that tries OpenGL, and then draws a run's maps while this one does the rest.

Without OpenGL, VTK takes its process down with it. And pyvista takes longer to load and draw than many a solve.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

from fem_epi.results import store
from fem_epi.results.contents import Contents

VARIABLE = "FEM_EPI_RENDERER"
TRIAL = """
import pyvista
plotter = pyvista.Plotter(off_screen=True, window_size=[32, 32])
plotter.add_mesh(pyvista.Plane(), color="red", lighting=False)
plotter.view_xy()
assert plotter.screenshot()[16, 16, 1] < 99
"""
TRIAL_SECONDS = 120
# Libraries may print, so the answers have a channel of their own.
PROGRAM = """
import gc, os, pickle, sys
gc.set_threshold(200_000)
answers = open(os.dup(1), "wb")
os.dup2(2, 1)
{trial}
pickle.dump(True, answers)
answers.flush()
sys.path.insert(0, sys.argv[1])
from fem_epi.plots.orders import serve
serve(sys.stdin.buffer, answers)
"""

# The outcome, once it is known.
_trials: list[bool] = []


class Painter:
    """Use it in a `with` block. What it does not deliver, for whatever reason, is left for this process to draw."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        # With -P it imports nothing from the working folder.
        words = [sys.executable, "-P", "-c", PROGRAM.format(trial=TRIAL), str(Path(__file__).parents[2])]
        with contextlib.suppress(OSError):
            pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            # Apart from the terminal, so that Ctrl-C is not taken for a failure.
            self._process = subprocess.Popen(words, **pipes, start_new_session=True)
        self._talks = ThreadPoolExecutor(1)
        self._trial = self._talks.submit(self._answer)
        self._orders: list[Future[dict[str, bytes] | None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        if process := self._process:
            self._process = None
            with contextlib.suppress(OSError), process:
                process.kill()

    def has_opengl(self) -> bool:
        try:
            return bool(self._trial.result(TRIAL_SECONDS))
        except TimeoutError:
            self.close()
            return False

    def order(self, result: Contents) -> None:
        """Those of its maps that no earlier order had. It returns at once."""
        assert result.mesh is not None
        parts = result.summary, result.tables, store.mesh_arrays(result.mesh, result._landmarks()), result.frames
        self._orders.append(self._talks.submit(self._answer, pickle.dumps(parts)))

    def delivered(self) -> dict[str, bytes]:
        """The files by name, when all orders are done."""
        answers = [order.result() or {} for order in self._orders] if self.has_opengl() else []
        return {name: content for answer in answers for name, content in answer.items()}

    def _answer(self, question: bytes = b"") -> Any:
        """None if the process has ended."""
        with contextlib.suppress(OSError, ValueError, EOFError, pickle.UnpicklingError):
            if (process := self._process) and process.stdin and process.stdout:
                process.stdin.write(question)
                process.stdin.flush()
                return pickle.load(process.stdout)
        return None


def painter_if_useful() -> Painter | None:
    """Once matplotlib is loaded here it may have a user's style, which another process would lack."""
    return None if _is_declined() or "matplotlib" in sys.modules else Painter()


def can_render(painter: Painter | None = None) -> bool:
    """Whether pyvista can. A `painter` that is at hand saves starting one."""
    if _is_declined():
        return False
    if not _trials:
        with contextlib.nullcontext(painter) if painter else Painter() as tried:
            _trials.append(tried.has_opengl())
    return _trials[0]


def _is_declined() -> bool:
    return os.environ.get(VARIABLE, "").lower() == "matplotlib"
