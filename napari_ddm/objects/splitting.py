"""From a foreground to separate objects: filling holes, and cutting at necks and dark seams."""

import itertools
import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from ddm_kernels.landscapes import climb, nearest_along
from numpy.typing import NDArray
from scipy import ndimage, sparse
from skimage import measure

from napari_ddm.models.counted_objects import UNIT, ZERO
from napari_ddm.objects.gaussian import gaussian
from napari_ddm.objects.local_means import ObjectScale

Labels: TypeAlias = NDArray[np.int32]

SPECK, _HOLE = 0.1, 0.3  # of the typical object's pixels: anything smaller
_ENOUGH_PIXELS = 11  # across an object, for finding its necks
# Lengths are in typical diameters. `python -m benchmarks.refit_objects` refits these numbers.
_FURTHEST = 1.0  # distance from the background that is told from a larger one
_BLURS = {"distance": 0.08, "image": 0.11, "seam": 0.04, "crease": 0.25}
_BRIGHTNESS = 0.18  # how much an object's contrast adds to the distance
_CREASE = 0.9  # the share of the blurred landscape that is taken off, so that notches give saddles
_SHALLOW = 0.0054  # a saddle that is less far below a peak parts nothing
# The log-odds that two hills are two objects are the sum of these times what `_are_apart` measures.
_ODDS = {"constant": -2.1, "neck": 6.0, "seam": 7.0, "shape": 18.0, "size": 2.5}
_LARGE = 2  # typical objects, beyond which size is no further reason to part two hills


def typical_pixels(scale: ObjectScale, shape: tuple[int, ...]) -> float:
    """A typical object's pixel count: a disc, a ball, or as much as a thin stack can hold."""
    lengths = scale.pixels(1)
    if len(shape) == 2:
        return math.pi / 4 * math.prod(lengths)
    return math.prod(lengths) * min(math.pi / 6, math.pi / 4 * min(np.divide(shape, lengths)))


def filled(foreground: NDArray[np.bool_], typical: float) -> NDArray[np.bool_]:
    """Fill a foreground's small holes, such as nucleoli. Larger ones lie between objects."""
    holes, _ = ndimage.label(~foreground)
    is_kept = np.bincount(holes.ravel()) < _HOLE * typical
    for axis in np.flatnonzero(np.greater(holes.shape, 2)):
        is_kept[holes.take([0, -1], axis)] = False
    is_kept[0] = True
    return np.asarray(is_kept[holes])


def strides_for(scale: ObjectScale) -> tuple[int, ...]:
    """The steps between the pixels on which objects are split, as large ones need not all."""
    return tuple(max(int(length / _ENOUGH_PIXELS), 1) for length in scale.pixels(1))


def separated(
    found: NDArray[np.bool_], relative: NDArray[np.uint8], scale: ObjectScale, typical: float
) -> Labels:
    """Label objects by a watershed of the distance from the background plus relative contrast."""
    if scale.are_spots:
        hills = _hills(np.multiply(relative, found, dtype=np.float32), np.array(scale.spacing))
        return _connected_parts(_merged(hills, relative, 1.5, 0))
    foreground, strides = filled(found, typical), strides_for(scale)
    some = tuple(slice(None, None, stride) for stride in strides)
    mask, steps = foreground[some], np.multiply(scale.spacing, strides) / scale.size
    if not mask.any() or mask.all():
        return np.asarray(ndimage.label(foreground)[0])

    def blurred(field: NDArray[Any], name: str) -> NDArray[np.float32]:
        return gaussian(field, _BLURS[name] / steps, 2.5)

    depth = distances(mask, steps, _FURTHEST)
    contrast = (relative[some] - np.float32(ZERO)) / UNIT
    contrast[mask & ~found[some]] = 1  # a filled hole is no seam
    width = blurred(depth, "distance")
    landscape = width + _BRIGHTNESS * blurred(contrast, "image")
    landscape += 2 - _CREASE * blurred(landscape, "crease")  # so that it is above 0 throughout
    landscape *= mask
    typical /= math.prod(strides)
    hills = _merged(_hills(landscape, steps), landscape, _SHALLOW, SPECK * typical)
    hills = _joined(hills, _Fields(depth, width, blurred(contrast, "seam")), typical)
    if max(strides) > 1:  # rims that fell between the pixels go to the nearest hill
        hills = np.where(mask, hills, ndimage.maximum_filter(hills, 3))
        nearest = (np.arange(n) // step for n, step in zip(foreground.shape, strides, strict=True))
        hills = hills[np.ix_(*nearest)]
    # Parts of the foreground that no hill has reached are objects too.
    return _connected_parts((hills + 1) * foreground)


def distances(mask: NDArray[np.bool_], steps: Any, limit: float) -> NDArray[np.float32]:
    """Each pixel's distance from the nearest that is not in the mask, up to a limit."""
    squares = np.multiply(mask, np.float32(limit**2), order="C")
    other = np.empty_like(squares)
    for axis in reversed(range(mask.ndim)):
        shape = math.prod(mask.shape[:axis]), mask.shape[axis], -1
        nearest_along(squares.reshape(shape), float(steps[axis]), other.reshape(shape))
        squares, other = other, squares
    return np.asarray(np.sqrt(squares, out=squares))


def _hills(landscape: NDArray[np.float32], spacing: NDArray[Any]) -> Labels:
    """Label the pixels above 0 by the peak to which they lead: a watershed, upside down."""
    padded = np.pad(np.ascontiguousarray(landscape), 1)
    ways = np.array([w for w in itertools.product((-1, 0, 1), repeat=padded.ndim) if any(w)])
    hills, offsets = np.zeros(padded.shape, np.int32), ways @ padded.strides // padded.itemsize
    climb(padded.ravel(), offsets, np.linalg.norm(ways * spacing, axis=1), hills.ravel())
    return hills[(slice(1, -1),) * hills.ndim]


def _connected_parts(labels: Labels) -> Labels:
    return np.asarray(measure.label(labels, connectivity=1), np.int32)


class _Contacts(NamedTuple):
    """The places at which hills touch, sorted by the pair of hills."""

    pairs: NDArray[np.int64]  # the two hills of each pair, in two rows
    firsts: NDArray[np.int64]  # the number of each pair's first place
    sides: NDArray[np.int64]  # the flat indices of each place's two pixels, in two rows

    @classmethod
    def of(cls, hills: Labels) -> "_Contacts":
        places, flat = [], hills.ravel()
        for axis in range(hills.ndim):
            own, touch = hills.swapaxes(0, axis), np.zeros(hills.shape, bool)
            touch.swapaxes(0, axis)[:-1] = (own[1:] != own[:-1]) & (own[1:] > 0) & (own[:-1] > 0)
            at = np.flatnonzero(touch)
            places.append(np.array([at, at + math.prod(hills.shape[axis + 1 :])]))
        sides = np.hstack(places)
        ends = np.sort(flat[sides], axis=0).astype(np.int64)
        order = np.argsort(keys := ends[0] << 32 | ends[1], kind="stable")
        firsts = np.unique(keys[order], return_index=True)[1]
        return cls(ends[:, order[firsts]], firsts, sides[:, order])

    def values(self, field: NDArray[Any]) -> NDArray[np.float64]:
        """A field at each place: the lesser of its two pixels."""
        return np.asarray(field.ravel()[self.sides].min(axis=0), float)

    def highest(self, field: NDArray[Any]) -> NDArray[np.float64]:
        return np.asarray(np.maximum.reduceat(self.values(field), self.firsts))


def _tops(owners: NDArray[Any], values: NDArray[Any], count: int) -> NDArray[Any]:
    """The greatest of each hill's values."""
    np.maximum.at(tops := np.zeros(count, values.dtype), owners, values)
    return tops


def _merged(hills: Labels, landscape: NDArray[Any], shallow: float, speck: float) -> Labels:
    """Merge each hill that is a speck, or hardly above a saddle, into the hill across that."""
    count, inside, contacts = int(hills.max()) + 1, hills > 0, _Contacts.of(hills)
    top = _tops(owners := hills[inside], landscape[inside], count).tolist()
    pixels, parents = np.bincount(owners, minlength=count).tolist(), list(range(count))

    def root(hill: int) -> int:
        while parents[hill] != hill:
            parents[hill] = parents[parents[hill]]
            hill = parents[hill]
        return hill

    order = np.argsort(-(saddles := contacts.highest(landscape)), kind="stable")
    for one, other, saddle in zip(
        *contacts.pairs[:, order].tolist(), saddles[order].tolist(), strict=True
    ):
        lower, higher = sorted((root(one), root(other)), key=top.__getitem__)
        is_speck = min(pixels[lower], pixels[higher]) < speck
        if lower != higher and (top[lower] - saddle < shallow or is_speck):
            parents[lower] = higher
            pixels[higher] += pixels[lower]
    return np.array(list(map(root, range(count))), np.int32)[hills]


class _Fields(NamedTuple):
    """The fields by which the border between two hills is judged."""

    depth: NDArray[np.float32]  # the distance from the background
    width: NDArray[np.float32]  # the same, blurred
    contrast: NDArray[np.float32]


def _joined(hills: Labels, fields: _Fields, typical: float) -> Labels:
    """Join the touching hills that are more likely one object than two."""
    count, contacts = int(hills.max()) + 1, _Contacts.of(hills)
    if not contacts.firsts.size:
        return hills
    links = contacts.pairs[:, ~_are_apart(hills, contacts, fields, typical)]
    graph = sparse.coo_array((np.ones(links.shape[1]), links), (count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1][hills])


def _are_apart(
    hills: Labels, contacts: _Contacts, fields: _Fields, typical: float
) -> NDArray[np.bool_]:
    """Whether each pair of hills is two objects, by its neck, its seam, its shape and its size.

    The seam is judged along its whole length, so a nucleolus or a bright patch makes none.
    """
    count = int(hills.max()) + 1
    inside = np.flatnonzero((np.bincount(contacts.pairs.ravel(), minlength=count) > 0)[hills])
    owners = hills.ravel()[inside].astype(np.intp)
    places = [each.astype(float) for each in np.unravel_index(inside, hills.shape)]
    depth, width, contrast = (each.ravel()[inside] for each in fields)

    def totals(values: Any) -> NDArray[np.float64]:
        return np.asarray(np.bincount(owners, values, count)[contacts.pairs], float)

    widths, levels = (
        _tops(owners, width, count)[contacts.pairs],
        totals(depth * contrast) / totals(depth),
    )
    weights = contacts.values(fields.depth)
    along = np.add.reduceat(
        [weights * contacts.values(fields.contrast), weights], contacts.firsts, 1
    )
    products = (a * b for a, b in itertools.product(places, repeat=2))
    moments = np.stack([totals(each) for each in (None, *places, *products)], axis=-1)
    both = moments.sum(axis=0)
    together, apart = (ellipse_pixels(_spread(each, hills.ndim)) for each in (both, moments))
    evidence = {
        "constant": 1,
        "neck": (1 - contacts.highest(fields.width) / widths.min(axis=0)).clip(-0.3, 0.5),
        "seam": (1 - along[0] / along[1] / levels.min(axis=0).clip(0.1)).clip(-0.3, 0.5),
        "shape": ((together - apart.sum(axis=0)) / both[:, 0]).clip(-0.1, 0.2),
        "size": np.log(np.minimum(both[:, 0] / typical, _LARGE)),
    }
    return np.asarray(sum(_ODDS[name] * each for name, each in evidence.items()) > 0)


def _spread(moments: NDArray[np.float64], ndim: int) -> NDArray[np.float64]:
    """The covariance of the pixels that have these sums of 1, coordinates and their products."""
    means = moments[..., 1:] / moments[..., :1]
    centre, products = means[..., :ndim], means[..., ndim:].reshape(*means.shape[:-1], ndim, ndim)
    return products - centre[..., :, None] * centre[..., None, :]


def ellipse_pixels(spread: NDArray[Any]) -> NDArray[np.float64]:
    """The size of the ellipse or ellipsoid whose pixels' centres have this covariance."""
    ndim = spread.shape[-1]
    ball = math.pi if ndim == 2 else 4 / 3 * math.pi
    return np.asarray(ball * np.sqrt(np.linalg.det((ndim + 2) * (spread + np.eye(ndim) / 12))))
