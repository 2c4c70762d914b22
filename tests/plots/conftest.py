import numpy as np
import pytest

from fem_epi.plots import painter


@pytest.fixture(params=["pyvista", "matplotlib"])
def renderer(request, monkeypatch):
    monkeypatch.setenv(painter.VARIABLE, request.param)
    if request.param == "pyvista" and not painter.can_render():
        pytest.skip("there is no OpenGL")
    return request.param


@pytest.fixture
def colours_at():
    def read(axes, *points):
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        paper = FigureCanvasAgg(axes.figure)
        paper.draw()
        pixels, (across, up) = np.asarray(paper.buffer_rgba()), axes.transData.transform(points).T
        return pixels[(len(pixels) - up).astype(int), across.astype(int), :3] / 255

    return read
