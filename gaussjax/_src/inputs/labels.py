"""What the labels of frames, series and xarray objects say of their rows' and columns' order."""

import numbers
import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np

from gaussjax._src.backend.aliases import Numbers
from gaussjax._src.backend.exceptions import warn

Names = tuple[Hashable, ...] | None


def _index(value: Any, axis: int) -> Any:
    """The pandas index along an axis, or None."""
    if hasattr(value, "dims") and hasattr(value, "coords") and not hasattr(value, "data_vars"):
        return value.indexes.get(value.dims[axis]) if axis < len(value.dims) else None
    axes = value.axes if hasattr(value, "iloc") else ()
    return axes[axis] if axis < len(axes) else None


def column_labels(value: object) -> Names:
    index = _index(value, 1)
    return tuple(index) if index is not None and index.is_unique else None


def column_names(value: object) -> Names:
    found = column_labels(value)
    return found if are_names(found) else None


def are_names(found: Names) -> bool:
    """Numbers are only what a pandas frame has by default, as `column_0` is for Polars."""
    return not all(
        isinstance(label, numbers.Real) or re.fullmatch(r"column_\d+", str(label))
        for label in found or ()
    )


def name_of(value: object) -> str | None:
    """Of a series, or of an xarray array."""
    name = getattr(value, "name", None)
    return name if isinstance(name, str) and name else None


def names_of_one_row(value: object) -> Names:
    index = _index(value, 0) if np.ndim(value) == 1 else None  # type: ignore[arg-type]
    return None if index is None else tuple(index)


def folded(label: Hashable) -> Hashable:
    """Less the case, spaces, full stops and forms of a letter by which spellings may differ."""
    if not isinstance(label, str):
        return label
    words = unicodedata.normalize("NFKC", label).casefold().split()
    return "".join(filter(str.isprintable, " ".join(words))).strip(".")


def positions(name: str, own: Names, wanted: Names) -> list[int] | None:
    """Where among the columns `own` each of `wanted` is; or None, if they go by position."""
    if own is None or wanted is None:
        return None
    is_named = are_names(own) and are_names(wanted)
    if all(own.count(label) == 1 for label in wanted) and (is_named or len(own) == len(wanted)):
        return [own.index(label) for label in wanted]
    if not is_named:
        return None
    found = f"{name} has the columns {list(own)}, where {list(wanted)} are expected"
    places = {folded(label): at for at, label in enumerate(wanted)}
    is_moved = any(places.get(folded(label), at) != at for at, label in enumerate(own))
    if is_moved or len(own) != len(wanted):
        lacking = [label for label in wanted if own.count(label) != 1]
        raise ValueError(
            f"{found}, so {lacking} cannot be found. Rename them, or pass a plain array to match "
            "them by position."
        )
    warn(f"{found}, so they are matched by position. If that is right, rename them.")
    return None


def in_order_of(name: str, array: Numbers, own: Names, wanted: Names) -> Numbers:
    """The columns of `array`, called `own`, as `wanted` has them."""
    order = positions(name, own, wanted)
    return array if order is None else array[:, np.array(order)]


def warn_if_reordered(name: str, own: Names, columns: tuple[Hashable, ...]) -> None:
    """A kernel's scales go by position, since it is made before it meets the points."""
    if own is None or len(own) != len(columns) or not are_names(own):
        return
    if any(label in columns and label != columns[at] for at, label in enumerate(own)):
        warn(
            f"{name} has the labels {list(own)}, but is matched by position to the columns "
            f"{list(columns)}. Put them in one order, or pass a plain array if that is right."
        )


def matrix_by_name(matrix: Any) -> Any:
    """A labelled square matrix with its columns in the order of its rows."""
    rows, columns = _index(matrix, 0), _index(matrix, 1)
    if rows is None or columns is None or not _is_shuffle(rows, columns):
        return matrix
    if column_names(matrix) is None:
        return matrix
    return np.asarray(matrix)[:, columns.get_indexer(rows)]


def _is_shuffle(one: Any, other: Any) -> bool:
    return len(one) == len(other) and other.is_unique and one.is_unique and one.isin(other).all()


def warn_if_misaligned(**arguments: object) -> None:
    """Rows are matched by position. Warn where their labels show that this is a mistake."""
    indexes = {name: _index(value, 0) for name, value in arguments.items()}
    labelled = [(name, index) for name, index in indexes.items() if index is not None]
    for name, index in labelled[1:]:
        first, reference = labelled[0]
        if len(index) != len(reference) or index.equals(reference):
            continue
        is_default = any(np.array_equal(x, np.arange(len(x))) for x in (index, reference))
        is_moved = index.isin(reference) & (
            np.asarray(index, object) != np.asarray(reference, object)
        )
        if _is_shuffle(index, reference) or (is_moved.any() and not is_default):
            row = int(is_moved.argmax())
            warn(
                f"{name} and {first} look misaligned: rows are matched by position, and row {row} "
                f"has the label {index[row]!r} in one and {reference[row]!r} in the other. Put "
                "them in one order, or pass plain arrays if the positions are right."
            )
