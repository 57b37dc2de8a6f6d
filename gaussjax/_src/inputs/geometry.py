"""Coordinates: reading them, centring them, and placing degrees on the globe."""

import re
import sys
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from gaussjax._src.backend.aliases import ArrayInput, DType, Numbers, Points
from gaussjax._src.backend.exceptions import public, warn
from gaussjax._src.backend.pytree import has_tracer, namespace, record
from gaussjax._src.inputs import columns, frames, labels, parse
from gaussjax._src.inputs.grid import Grid

EARTH_RADIUS_KM = 6371.0

_MOST_AXES_A_POINT = 16  # 2 or 3 points with more are likelier transposed than meant
# As words of a name such as "decimalLatitude", "nav_lon" or "XLONG".
_LATITUDE, _LONGITUDE = r"x?lats?|latitudes?", r"x?long?s?|lng|longitudes?"
_SEAM = 2.0  # degrees
_QUARTILE_SAMPLES = 4096  # they give a quartile to a percent
_OUTLYING = 16  # in quartile ranges; a centre so far off costs the rest four bits


@public
def latlon(lat: ArrayInput | Grid, lon: ArrayInput | None = None) -> Float[np.ndarray, "d 3"]:
    """Turn degrees into `(d, 3)` kilometres on a sphere of radius 6371.

    Distances between the results are chords, so any kernel valid in three dimensions is valid on
    the globe. The result is float64 NumPy, so that nothing is rounded before centring.

    Args:
        lat: Latitudes, from -90 to 90. Arrays of any shape are flattened. Or else a `Grid`, whose
            axes of latitude and longitude are found by their names. Its points come in its own
            order, with any other axes, such as days, as further columns.
        lon: Longitudes of the same shape, in any range: -180 to 180, 0 to 360 or beyond.
    """
    if isinstance(lat, Grid) != (lon is None):
        raise ValueError("lon: give latitudes and longitudes, or else a Grid of them alone.")
    if isinstance(lat, Grid):
        return _on_globe(lat)
    if has_tracer(lat, lon):
        raise ValueError("lat and lon are traced. Call latlon outside jit and pass its result in.")
    lat, lon = _paired(lat, lon)
    names = labels.name_of(lat), labels.name_of(lon)
    lat = parse.as_numbers("lat", lat).astype(np.float64)
    lon = parse.as_numbers("lon", lon).astype(np.float64)
    if lat.shape != lon.shape and lat.ndim and lon.ndim:
        raise ValueError(
            f"lat has shape {lat.shape} and lon {lon.shape}. Give one of each for every point; "
            "for a grid, expand its axes with numpy.meshgrid."
        )
    if np.abs(lat).max() > 90:
        raise ValueError(
            f"lat has the latitude {lat.ravel()[np.abs(lat).argmax()]:g}, beyond ±90. "
            "Are lat and lon swapped?"
        )
    _warn_if_swapped(*names)
    lat, lon = (angle.ravel() for angle in np.broadcast_arrays(lat, lon))
    # One place gives one point however it is written: 10° or 370°, or any longitude at a pole.
    ring = np.where(np.abs(lat) == 90, 0.0, np.cos(np.radians(lat)))
    east = np.radians(np.round(lon % 360, 11) % 360)
    unit = [ring * np.cos(east), ring * np.sin(east), np.sin(np.radians(lat))]
    return EARTH_RADIUS_KM * np.stack(unit, axis=1)


def _on_globe(grid: Grid) -> Float[np.ndarray, "d q"]:
    names = list(grid.axes)
    north, east = ([_says(x, angle) for x in names] for angle in (_LATITUDE, _LONGITUDE))
    if sum(north) != 1 or sum(east) != 1 or north == east:
        raise ValueError(
            f"lat: the Grid's axes are {names}. Name one lat or latitude, and one lon or longitude."
        )
    points, angles = grid.points(), [north.index(True), east.index(True)]
    return np.hstack([latlon(*points[:, angles].T), np.delete(points, angles, axis=1)])


def _paired(lat: Any, lon: Any) -> tuple[Any, Any]:
    """xarray's go by their dimensions and coordinates."""
    if not all(parse.offers(each, "dims", "coords") and each.ndim for each in (lat, lon)):
        labels.warn_if_misaligned(lat=lat, lon=lon)
    elif set(lat.dims) == set(lon.dims):
        lon = lon.transpose(*lat.dims)
        for dim in lat.dims:
            labels.warn_if_misaligned(lat=lat.transpose(dim, ...), lon=lon.transpose(dim, ...))
    elif lat.shape == lon.shape:
        warn(
            f"lat has the dimensions {list(lat.dims)} and lon {list(lon.dims)}, but they are "
            "paired by position. For every combination, pass them through xarray.broadcast first."
        )
    return lat, lon


def is_on_globe(points: Float[Numbers, "d q"]) -> bool:
    """Whether the first three columns are as `latlon` gives them."""
    if has_tracer(points) or points.shape[1] < 3:
        return False
    radii = np.linalg.norm(np.asarray(points)[:: max(1, len(points) // 64), :3], axis=1)
    return bool(np.abs(radii / EARTH_RADIUS_KM - 1).max() < 1e-6)


def warn_of_two_conventions(schema: frames.Schema, wanted: np.ndarray, seen: np.ndarray) -> bool:
    """Of a column of longitudes. `wanted` need only have each column's extremes."""
    for at, label in enumerate(frames.labels_of(schema) or ()):
        if not _says(str(label), _LONGITUDE):
            continue
        own, (low, high) = seen[:, at], (wanted[:, at].min(), wanted[:, at].max())
        gaps = np.abs(own[:, None] + [0, -360, 360] - (low + high) / 2) - (high - low) / 2
        lowest, highest = min(low, own.min()), max(high, own.max())
        # A few degrees past the sites' end are the seam, which degrees have in any convention.
        if (
            lowest < 0
            and highest > 180
            and (gaps[:, 0] > np.maximum(gaps[:, 1:].min(1), 0) + _SEAM).any()
        ):
            warn(
                f"points: {label!r} runs from {own.min():g} to {own.max():g}, and the sites' from "
                f"{low:g} to {high:g}, so they seem to be longitudes in two conventions. Take "
                "both modulo 360, or use latlon."
            )
            return True
    return False


def _says(name: str | None, angle: str) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name or "")
    return any(re.fullmatch(angle, word.lower()) for word in words)


def _warn_if_swapped(lat: str | None, lon: str | None) -> None:
    for argument, name, right, wrong in [
        ("lat", lat, _LATITUDE, _LONGITUDE),
        ("lon", lon, _LONGITUDE, _LATITUDE),
    ]:
        if _says(name, wrong) and not _says(name, right):
            warn(
                f"{argument} is named {name!r}, so lat and lon look swapped. Latitude comes first; "
                "if the order is right, pass plain arrays."
            )
            return


@record
class Coordinates:
    """Points in the working precision: less an origin taken off before rounding, and as given."""

    centred: Points
    given: Points


def as_points(value: ArrayInput, axes: int | None = None) -> Float[Numbers, "d q"]:
    """A `(d, q)` array of coordinates, with `q` equal to `axes` if that is given."""
    return _shaped(read_points(value).values, axes)


def read_points(value: ArrayInput) -> frames.Table:
    """The points that a model is made from."""
    schema = frames.describe("points", value := _without_shapes(value, None))
    return frames.Table(_shaped(frames.read("points", value, schema), None), schema)


def points_like(value: ArrayInput, axes: int, schema: frames.Schema) -> frames.Table:
    """More points, in the same coordinates. A single line of `axes` values is one point."""
    value = _without_shapes(value, frames.labels_of(schema))
    points = frames.read("points", value, schema, is_row=axes > 1 and _is_line(value, axes))
    return frames.Table(_shaped(points.reshape(1) if not points.ndim else points, axes), schema)


def _without_shapes(value: Any, wanted: labels.Names) -> Any:
    """With coordinates for any of Shapely's points. A GeoDataFrame's other columns are its data."""
    if "shapely" not in sys.modules or has_tracer(value) or isinstance(value, Grid | frames.Table):
        return value
    if (split := frames.split_frame(value)) is None:
        return value if (found := _coordinates_of(value)) is None else found
    if labels.are_names(wanted) and set(wanted or ()) <= set(split.labels or ()):
        return value
    shapes = [_coordinates_of(column) for column in split.columns]
    if not (found_ones := [each for each in shapes if each is not None]):
        return value
    if len(shapes) == 1 or parse.offers(value, "crs"):
        return _coordinates_of(value.geometry) if len(found_ones) > 1 else found_ones[0]
    table: dict[Any, Any] = {}
    for label, column, own in zip(split.labels or (), split.columns, shapes, strict=True):
        table |= (
            {label: column}
            if own is None
            else {f"{label}.{x}": y for x, y in zip("xyz", own.T, strict=False)}
        )
    return table


def _coordinates_of(value: Any) -> Float[np.ndarray, "n q"] | None:
    if getattr(getattr(value, "dtype", None), "kind", "O") != "O":
        return None
    shapely, items = sys.modules["shapely"], np.atleast_1d(columns.as_array("points", value))
    if items.dtype != object or items.ndim != 1 or not shapely.is_geometry(items).any():
        return None
    is_point = np.array([isinstance(item, shapely.Point) and not item.is_empty for item in items])
    if not is_point.all():
        row = int(is_point.argmin())
        raise ValueError(
            f"points has {str(items[row])[:40]} in row {row}, which is no point. Drop such rows; "
            "or take each shape's centroid, or its x and y."
        )
    return shapely.get_coordinates(items, include_z=bool(shapely.has_z(items).all()))


def _is_line(value: ArrayInput, length: int) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == length and np.ndim(value[0]) == 0
    return getattr(value, "shape", None) == (length,)


def _shaped(points: Numbers, axes: int | None) -> Float[Numbers, "d q"]:
    shape = points.shape
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2:
        raise ValueError(f"points has shape {shape}. Give (d, q), one row a point, or (d,).")
    rows, columns = points.shape
    if axes is not None and columns != axes:
        hint = " It is probably transposed." if rows == axes else ""
        if axes >= 3 and columns == axes - 1:
            hint += (
                " If the first were made by latlon, make these so too: for a Grid of latitudes and "
                "longitudes, gaussjax.latlon(grid). grid.label shapes the results."
            )
        raise ValueError(
            f"points has shape {shape}, but the target's points have {axes} coordinates. "
            f"Give shape (n, {axes}).{hint}"
        )
    return points


def refuse_transposed(points: Float[Numbers, "d q"]) -> None:
    rows, columns = points.shape
    if rows in (2, 3) and columns > _MOST_AXES_A_POINT * rows:
        raise ValueError(
            f"points has shape {points.shape}: {rows} points with {columns} coordinates each, so "
            "it is probably transposed. Pass points.T; if the shape is meant, give the kernel a "
            "length_scale for each axis, or pass a frame with named columns."
        )


def midpoint(points: Float[Numbers, "d q"], dtype: DType) -> Float[Numbers, "2 q"]:
    """The centre of the points' box: a rounded part, and what rounding left out."""
    if has_tracer(points):
        return _in_two(jax.lax.stop_gradient(points.min(0) / 2 + points.max(0) / 2), dtype)
    return _in_two(
        points.min(0).astype(np.float64) / 2 + points.max(0).astype(np.float64) / 2, dtype
    )


def origin(points: Float[Numbers, "d q"], dtype: DType) -> Float[Numbers, "2 q"]:
    """As `midpoint`, but in the midst of the points along any axis that has far outliers."""
    xp = namespace(points)
    centre = midpoint(points, dtype)
    some = points[:: max(1, len(points) // _QUARTILE_SAMPLES)]
    some = xp.sort(jax.lax.stop_gradient(some) if has_tracer(points) else some, axis=0)
    low, median, high = (some[(len(some) - 1) * quarters // 4] for quarters in (1, 2, 3))
    offset = xp.abs(centre[0].astype(median.dtype) - median)
    is_pulled = (offset > _OUTLYING * (high - low)) & (high > low)
    return xp.where(is_pulled[None], _in_two(median, dtype), centre)


def _in_two(point: Float[Numbers, " q"], dtype: DType) -> Float[Numbers, "2 q"]:
    xp, high = namespace(point), point.astype(dtype)
    return xp.stack([high, (point - high.astype(point.dtype)).astype(dtype)])
