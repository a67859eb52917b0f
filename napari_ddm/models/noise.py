"""The place from which models written for version 0.1.0 import their noise estimate."""

from napari_ddm.estimation.noise import noise_level as noise_level
