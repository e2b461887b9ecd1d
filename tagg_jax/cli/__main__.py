"""`python -m tagg_jax.cli`."""

import sys

from . import main

sys.exit(main())
