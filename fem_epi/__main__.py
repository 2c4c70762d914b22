import sys

from fem_epi.cli import main

sys.exit(main())
