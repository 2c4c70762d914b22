import sys

from fem_epi.cli import program

sys.exit(program())
