import sys

from fracopt.cli import main

sys.exit(main())
