"""`python -m gfjax`."""

import sys

from gfjax.cli import main

sys.exit(main())
