"""What the labels of pandas and xarray objects say about the order of their rows and columns."""

import numbers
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
    """The columns' labels, if they are names: numbers are only what a frame has by default."""
    found = column_labels(value)
    return found if _are_names(found) else None


def _are_names(found: Names) -> bool:
    return found is not None and not all(isinstance(label, numbers.Real) for label in found)


def names_of_one_row(value: object) -> Names:
    index = _index(value, 0) if np.ndim(value) == 1 else None  # type: ignore[arg-type]
    return None if index is None else tuple(index)


def in_order_of(name: str, array: Numbers, own: Names, wanted: Names) -> Numbers:
    """The columns of `array`, called `own`, as `wanted` has them. Unlike names go by position."""
    if own is None or wanted is None or own == wanted:
        return array
    if set(own) == set(wanted):
        return array[:, np.array([own.index(column) for column in wanted])]
    moved = (column in wanted and wanted.index(column) != at for at, column in enumerate(own))
    if _are_names(own) and any(moved):
        raise ValueError(
            f"{name} has the columns {list(own)}, where {list(wanted)} are expected. Rename or "
            "reorder them, or pass a plain array to match them by position."
        )
    return array


def warn_if_reordered(name: str, own: Names, columns: tuple[Hashable, ...]) -> None:
    """A kernel's scales go by position, since it is made before it meets the points."""
    if own is None or len(own) != len(columns) or not _are_names(own):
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
