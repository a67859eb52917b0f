"""The command line: `napari-ddm MODEL INPUT OUTPUT`."""

from napari_ddm.cli.batch import main

__all__ = ["main"]
