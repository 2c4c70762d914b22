import os
import sys

# `python -m` puts the working folder first, where a user's `random.py` would pass for the standard one.
if not sys.flags.safe_path and sys.path[0] == os.getcwd():
    del sys.path[0]

from fem_epi.cli import program  # noqa: E402

sys.exit(program())
