"""The request: checked options, axes, per-pixel inputs and regions."""

from napari_ddm.solver.request.options import Request as Request
from napari_ddm.solver.request.options import make_request as make_request
