"""The place from which models written for the first release import their noise estimate."""

from napari_ddm.estimation.noise import noise_level as noise_level
