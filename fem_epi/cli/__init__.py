"""The command `fem-epi`."""

from fem_epi.cli.arguments import main, program

__all__ = ["main", "program"]
