import sys

from bipedjax.cli import main

sys.exit(main())
