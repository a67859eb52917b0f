from . import methods
from .gui.streaming import stream
from .models.rof import ROF
from .solver.api import iterate, solve
from .solver.result import Result

__all__ = ["ROF", "Result", "iterate", "methods", "solve", "stream"]
