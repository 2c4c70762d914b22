"""What the painter's process does once it has OpenGL."""

import pickle
from functools import partial
from typing import BinaryIO, NoReturn

from fem_epi.plots.pictures import map_files
from fem_epi.results import store
from fem_epi.results.contents import Contents


def serve(orders: BinaryIO, answers: BinaryIO) -> NoReturn:
    """Until it is killed, or the process that started it has gone and its orders end."""
    drawn: set[str] = set()
    while True:
        summary, tables, arrays, frames = pickle.load(orders)
        landmarks = partial(store.landmarks_in, arrays)
        result = Contents(summary, tables, store.mesh_from(arrays), frames, dict, _no_record, _landmarks=landmarks)
        files = map_files(result, drawn)
        drawn |= set(files)
        pickle.dump(files, answers)
        answers.flush()


def _no_record() -> NoReturn:
    raise LookupError("an order holds only what the maps show")
