"""The letters that name an image's axes."""

SPACE, CHANNELS = "ZYX", "CS"
_OTHER_NAMES = "ABDEFGHIJKLMNOPQRUVW"


def default_axes(ndim: int) -> str:
    """The end of OME's order, TCZYX, behind as many nameless axes as it takes."""
    return (_OTHER_NAMES + "TCZYX")[-ndim:]


def completed(names: list[str | None]) -> str:
    """Axes without a name, or with one that is taken, get what is left of the default order."""
    known = [None if name in names[:axis] else name for axis, name in enumerate(names)]
    unused = [name for name in default_axes(len(names) + 5) if name not in known]
    return "".join(reversed([name or unused.pop() for name in reversed(known)]))
