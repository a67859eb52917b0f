"""numba loops over plain arrays. Internal to napari-ddm: nothing here is a public interface."""
