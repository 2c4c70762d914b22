"""`compartments`: any disease, declared by its flows."""

from fem_epi.models.compartments.declaration import Compartments

__all__ = ["Compartments"]
