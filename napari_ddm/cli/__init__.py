"""The command line: `napari-ddm MODEL INPUT OUTPUT`."""

from napari_ddm.cli.command import main

__all__ = ["main"]
