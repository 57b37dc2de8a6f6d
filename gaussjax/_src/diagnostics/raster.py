"""Turning scattered points into pixels, each of which shows its nearest point."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.spatial import KDTree

_PIXELS_ON_A_SIDE = 600  # about a figure's own
_MOST_STRETCH = 4  # a thin strip gets at most this many times as many along it
# Among random points, a disc that should hold this many is hardly ever empty by chance.
_NEIGHBOURS = 16
# That disc's radius is about 2.25 spacings, so this share of it is a little over half a spacing.
_MARGIN = 0.25
_LEAST_REACH = 2.0  # in pixels, since thinning leaves holes of about one

Extent = tuple[float, float, float, float]  # left, right, bottom and top


def nearest_points(
    points: Float[np.ndarray, "d 2"],
) -> tuple[Int[np.ndarray, "height width"], Bool[np.ndarray, "height width"], Extent]:
    """Each pixel's point, whether the pixel lies in a real gap, and the image's extent."""
    low, span = points.min(0), np.ptp(points, axis=0)
    pixel = max(np.sqrt(span).prod(), span.max() / _MOST_STRETCH) / _PIXELS_ON_A_SIDE
    places = (points - low) / pixel
    # One point in each pixel is enough, which bounds the work and drops repeats.
    kept = np.unique(places.round() @ [1, 1j], return_index=True)[1]
    tree = KDTree(places[kept])
    distances, neighbours = tree.query(tree.data, min(_NEIGHBOURS + 1, len(kept)))
    # The median keeps a stray point from claiming all the space between it and the others.
    reach = np.median(distances[:, -1][neighbours], axis=1)
    margin = _MARGIN * reach
    # A lattice has no holes by chance, so there even one missing point is a gap.
    fourth = distances[:, :5][:, -1]
    on_lattice = np.mean((fourth < 1.05 * distances[:, 1])[neighbours], axis=1) > 1 / 3
    reach[on_lattice] = np.maximum(0.9 * distances[on_lattice, 1], _LEAST_REACH)

    border = 0.5 + 0.8 * np.median(margin)
    x, y = (np.arange(0.5 - border, side + border) for side in span / pixel)
    pixels = np.stack(np.meshgrid(x, y), axis=-1)
    distance, owner = tree.query(pixels)
    # A disc that hangs over the image's edge must be wider to hold as many points.
    inset = np.minimum.outer(*(np.minimum(axis - axis[0], axis[-1] - axis) for axis in (y, x)))
    is_gap = distance > reach[owner] + np.maximum(0, reach[owner] - inset) / 2
    is_gap[is_gap] = ~_is_halo(pixels[is_gap], reach[owner[is_gap]], tree.data, reach)
    reach, margin = reach[owner], margin[owner]
    if is_gap.any():
        # Those are the centres of empty discs. The discs themselves, less a margin, are the gap.
        to_centre = ndimage.distance_transform_edt(~is_gap)
        is_gap = (to_centre <= reach - margin) & (distance > margin)
    left, right = low[0] + pixel * (x[[0, -1]] + [-0.5, 0.5])
    bottom, top = low[1] + pixel * (y[[0, -1]] + [-0.5, 0.5])
    return kept[owner], is_gap, (left, right, bottom, top)


def _is_halo(
    pixels: Float[np.ndarray, "n 2"],
    nearest_reach: Float[np.ndarray, " n"],
    points: Float[np.ndarray, "d 2"],
    reach: Float[np.ndarray, " d"],
) -> Bool[np.ndarray, " n"]:
    """Whether each pixel is empty only by a cluster's standard, among far sparser points."""
    octaves, is_halo = np.floor(np.log2(reach)), np.zeros(len(pixels), bool)
    for octave in np.unique(octaves):
        alike = octaves == octave
        distance, nearest = KDTree(points[alike]).query(pixels, distance_upper_bound=3 * 2**octave)
        theirs = np.take(reach[alike], nearest, mode="clip")
        # The points just beside a cluster take on its short reach, so those beyond must stretch.
        is_halo |= distance <= np.where(theirs > 2 * nearest_reach, 1.5, 1) * theirs
    return is_halo
