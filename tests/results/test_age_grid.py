"""VTK integrates the age grid to the totals that were reported."""

import numpy as np
import pytest
import pyvista
from helpers import SIR, line, scattered_mesh
from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

import fem_epi as fe


def grid(folder):
    return pyvista.get_reader(f"{folder}/age_grid.pvd").read()[0]


@pytest.mark.parametrize("changes", [{"latency": 0.4}, {"latency": 0}, {"max_age": 1}], ids=str)
@pytest.mark.parametrize("flat", [False, True])
def test_the_infected_by_age_of_infection_keep_their_total(changes, flat):
    space = fe.Space(fe.mesh.rectangle(4, 1, 0.25)) if flat else line(4, 0.25)
    options = {"dt": 0.05, "end_time": 3, "age_grid": True, "pictures": False}
    run = fe.evolve(fe.InfectionAge(**SIR | changes), space, "0.1*(x < 1)*exp(-a)", out="out", **options)
    solid = grid("out")
    assert solid.integrate_data()["infected"][0] == pytest.approx(run.series["infected"][-1], rel=1e-3)
    # The pooled cohort is no spike: the newest cohort is about as dense.
    assert solid["infected"].max() <= 3 * run.state["cohorts"][..., :-1].max() / 0.05


def test_any_state_that_names_its_fields_by_age_in_tetrahedra_that_fill_the_prisms():
    model = fe.InfectionAge(**SIR | {"max_age": 1})
    result = fe.evolve(model, fe.Space(scattered_mesh(1)), 0.1, dt=0.5, end_time=0.5)
    exposed = np.array([3.0, 5.0])[None, :, None] * np.ones(len(result.mesh.points))
    result.state = {"age_fields": np.array(["E"]), "E": exposed, "age_edges": np.array([0, 1, 4.0]), "times": [0.5]}
    solid = grid(result.save("out", pictures=False, age_grid=True))
    assert set(solid.celltypes) == {pyvista.CellType.TETRA} and solid.compute_cell_sizes()["Volume"].min() > 0
    assert solid.integrate_data()["E"][0] == pytest.approx(3 * 1 + 5 * 3)
    # Faces that did not match would count as surface: here only the sides and the two ends of each band do.
    (surface := vtkDataSetSurfaceFilter()).SetInputData(solid)
    surface.Update()
    assert pyvista.wrap(surface.GetOutput()).area == pytest.approx(4 * 4 + 2 * 2)
