"""`python -m napari_ddm` is the command line."""

import sys

from napari_ddm.cli import main

if __name__ == "__main__":
    sys.exit(main())
