"""The command `fem-epi mesh`."""

from argparse import Namespace
from pathlib import Path

from fem_epi import mesh as meshing
from fem_epi.core.errors import InputError, file_prefix
from fem_epi.core.files import atomic
from fem_epi.data.expressions.expression import constant
from fem_epi.mesh.files.conversion import read_as_saved
from fem_epi.mesh.files.reader import placed
from fem_epi.mesh.files.writer import require_writable_format
from fem_epi.mesh.gis import reader as gis
from fem_epi.results.report import notes


def mesh(arguments: Namespace) -> int:
    source = Path(arguments.input)
    if arguments.out:
        require_writable_format(arguments.out)
        if Path(arguments.out).resolve() == source.resolve():
            raise InputError(f"-o would replace {source}; choose another name")
    if arguments.picture and Path(arguments.picture).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError("--picture must end in .png, .pdf or .svg")
    try:
        came = _as_it_came(source, arguments)
        repaired = meshing.repair(came)
    except InputError as error:
        raise InputError(file_prefix(error, source) + error.message) from None
    print("\n".join([str(source), str(meshing.quality(repaired)), *notes(list(repaired.notes))]))
    if arguments.out:
        meshing.write(repaired, arguments.out)
        print(f"Saved in {arguments.out}")
    if arguments.picture:
        from matplotlib.figure import Figure

        from fem_epi.plots.maps import mesh_map

        figure = Figure(layout="constrained")
        mesh_map(figure, came)
        with atomic(Path(arguments.picture)) as path:
            figure.savefig(path, dpi=200)
    return 0


def _as_it_came(source: Path, arguments: Namespace) -> meshing.Mesh:
    if source.suffix.lower() not in (*gis.SUFFIXES, *gis.SHAPEFILE_PARTS, *gis.NOT_READ):
        for flag in ("size", "name", "layer", "where", "encoding"):
            if getattr(arguments, flag):
                raise InputError(f"--{flag} is for outlines, and a mesh file stays as it is; leave it out")
        return placed(read_as_saved(source, arguments.flatten), arguments.crs, arguments.reproject)
    if arguments.size is None:
        raise InputError("an outline needs an edge length; give it with --size")
    where: dict[str, list[str]] = {}
    for choice in arguments.where:
        name, equals, value = choice.partition("=")
        if not equals:
            raise InputError(f"--where takes PROPERTY=VALUE, not {choice!r}")
        where.setdefault(name.strip(), []).append(value)
    flags = ("projected", "name", "layer", "crs", "reproject", "encoding")
    options = {name: getattr(arguments, name) for name in flags}
    return meshing.from_outline(source, constant(arguments.size), where=where, **options)
