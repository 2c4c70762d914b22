"""Renders a mesh or a field on it with pyvista, as an image of exactly the given bounds."""

from typing import Any

import numpy as np

from fem_epi.core.arrays import Array
from fem_epi.mesh.files.writer import in_space
from fem_epi.mesh.mesh import Mesh


class Scene:
    """A view from above. `bounds` are left, right, bottom and top, and `pixels` is the longer side."""

    def __init__(self, mesh: Mesh, bounds: tuple[float, float, float, float], pixels: int) -> None:
        import pyvista

        pyvista.vtk_verbosity("off")
        left, right, bottom, top = bounds
        # OpenGL works in single precision, so the mesh is brought near the origin.
        self._middle, self._unit = np.array([left + right, bottom + top]) / 2, max(right - left, top - bottom)
        self._sides = np.array([right - left, top - bottom]) / self._unit
        self._surface = pyvista.PolyData.from_regular_faces(
            in_space((mesh.points - self._middle) / self._unit), mesh.cells
        )
        self._plotter = pyvista.Plotter(
            off_screen=True, window_size=[max(2, round(pixels * side)) for side in self._sides]
        )
        self._plotter.set_background("white")
        self._colours: Any = None

    def field(self, shares: Array, colours: Any) -> Array:
        """`shares` run from 0 to 1 over the colour map. An actor is slow to make, so it is kept."""
        if colours is self._colours:
            self._surface.point_data["shares"][:] = shares
            return self._image()
        self._plotter.clear_actors()
        # It is dear without a graphics card, and the coast is drawn over the only edge.
        self._plotter.disable_anti_aliasing()
        self._surface.point_data["shares"], self._colours = np.array(shares), colours
        options = {"lighting": False, "show_scalar_bar": False, "render": False}
        self._plotter.add_mesh(self._surface, scalars="shares", cmap=colours, clim=(0, 1), **options)
        return self._image()

    def edges(self, marked: Array) -> Array:
        import pyvista

        self._plotter.add_mesh(self._surface, color="whitesmoke", show_edges=True, edge_color="gray", lighting=False)
        if len(marked):
            lines = pyvista.PolyData(self._surface.points + [0, 0, 0.01], lines=np.insert(marked, 0, 2, axis=1).ravel())
            self._plotter.add_mesh(lines, color="red", line_width=4, lighting=False)
        return self._image()

    def _image(self) -> Array:
        self._plotter.camera_position = [(0, 0, 1), (0, 0, 0), (0, 1, 0)]
        camera = self._plotter.camera
        camera.parallel_projection, camera.parallel_scale, camera.clipping_range = True, self._sides[1] / 2, (0.5, 1.5)
        self._plotter.render()
        return self._plotter.screenshot(return_img=True)

    def close(self) -> None:
        self._plotter.close()
