"""Recognising the call that wrote a checkpoint, even after JAX or this library is upgraded.

The data given are hashed. Functions cannot be hashed across versions, so some of their values are
kept too, and their traced code is compared only when the versions are the same.
"""

import dataclasses
import hashlib
import re
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gaussjax._src.backend import precision, programs
from gaussjax._src.backend.closure import Closure
from gaussjax._src.backend.programs import as_bytes
from gaussjax._src.backend.pytree import take
from gaussjax._src.inputs import parse
from gaussjax._src.kernels.base import Kernel
from gaussjax._src.linalg.covariance import Covariance
from gaussjax._src.linalg.tiles import product
from gaussjax._src.methods.base import Method
from gaussjax._src.methods.integrand import pattern
from gaussjax._src.methods.request import Request
from gaussjax._src.targets.spec import Spec
from gaussjax._src.version import __version__

_COLUMNS = 16  # part of the format
_TOLERANCE = 1e-4  # well above float32's rounding
# In standard deviations. The far ones tell apart functions that differ only in a tail.
_TRIAL_SCALES = (1.0, 2.31, 4.73, 9.87, 101.3)

Call = dict[str, Any]  # as JSON


def fingerprint(request: Request, method: Method | None, **options: object) -> Call:
    # The values that a `Truncated` is pinned at are worked out, and so may round differently.
    spec = request.limited.gaussian._spec if request.limited else request.model.spec
    covariance = request.model.law.precise().sketch().covariance
    call = common_part(request, method, options)
    call["exact"]["target"] = digest(_data(spec))
    call["values"] = {"target": covariance_values(covariance)}
    limits = request.limited and digest(jax.tree.leaves(request.limited._limits))
    call["exact"]["set of limits"] = limits
    call["code"] = {"target": _code(covariance)}
    if spec.linear is not None:  # a function is known only by its values
        images = spec.linear.times(precision.cast(pattern(spec.source.dim, 2), covariance.dtype))
        call["values"]["target's operator"] = np.asarray(images, float).T.tolist()
    if request.integrand is not None:
        centre = np.asarray(
            request.model.design().offset if request.model.conditioned else spec.mean
        )
        deviation = request.model.law.precise().rough_deviation()
        shapes = np.vstack([pattern(4, len(centre)), np.ones_like(centre), -np.ones_like(centre)])
        found = [
            request.h.values_at(centre + scale * shapes * deviation) for scale in _TRIAL_SCALES
        ]
        call["values"]["h"] = [row for values in found for row in summary(values)]
        call["code"]["h"] = _code(request.h.h)
    return call


def common_part(request: Request, method: Method | None, options: dict[str, object]) -> Call:
    """What every format version holds alike."""
    exact = {
        "key": digest([request.seed]),
        "dtype": str(request.model.spec.dtype),
        "target": None,
        "method": None if method is None else _settings(method),
    }
    return {"exact": {**exact, **options}, "versions": [__version__, jax.__version__]}


def difference(saved: Call, current: Call) -> str | None:
    """The name of the first argument that differs."""
    for name, value in current["exact"].items():
        if saved["exact"].get(name) != value:
            return name
    for name, values in current["values"].items():
        before, now = np.array(saved["values"][name]), np.array(values)
        tolerance = current.get("tolerance", {}).get(name, _TOLERANCE)
        slack = tolerance * np.abs(now).max(initial=0, axis=-1, keepdims=True)
        if before.shape != now.shape or (np.abs(before - now) > slack).any():
            return name
        if (
            has_comparable_code(saved, current, name)
            and saved["code"][name] != current["code"][name]
        ):
            return name
    return None


def has_comparable_code(saved: Call, current: Call, name: str) -> bool:
    return saved["versions"] == current["versions"] and bool(current.get("code", {}).get(name))


def digest(parts: Iterable[Any]) -> str:
    total = hashlib.sha256()
    for part in parts:
        array = np.ascontiguousarray(part)
        total.update(str(array.shape).encode())
        total.update(
            array.astype(array.dtype.newbyteorder("<"), copy=False).ravel().view(np.uint8).data
        )
    return total.hexdigest()


def _data(spec: Spec) -> list[Any]:
    source, seen, trend = spec.source, spec.observations, spec.trend
    data: list[Any] = [spec.mean, source.nugget, *jax.tree.leaves(source.places)]
    if source.grid is not None:
        data = [each[:1] if parse.is_constant(each) else each for each in data]
        data += source.grid._numbers
    data.append(() if source.matrix is None else source.matrix)
    if seen is not None:
        data += [*jax.tree.leaves(seen.places), seen.nugget, seen.residuals, seen.covariates]
    data += [] if spec.linear is None else [spec.linear.values, spec.linear.noise]
    return data if trend is None else [*data, trend.covariates, trend.has_constant]


def _settings(method: Method) -> dict[str, object]:
    assert dataclasses.is_dataclass(method)
    settings = {
        name: digest([np.array(value, np.int64)]) if isinstance(value, tuple) else value
        for name, value in vars(method).items()
        if not name.startswith("_")
    }
    return {"name": type(method).__name__, **settings}


def covariance_values(covariance: Covariance) -> list[list[float]]:
    chosen = np.linspace(0, covariance.dim - 1, _COLUMNS).astype(int)
    mixture = jnp.asarray(1 + pattern(_COLUMNS, 1) / 2, covariance.dtype)
    image = np.asarray(product(covariance, take(covariance.sites(), chosen), mixture), np.float64)
    return [[float(np.abs(part).sum()) for part in np.array_split(image, _COLUMNS)]]


def summary(values: np.ndarray) -> list[list[float]]:
    """Of `h` at some trial vectors, one a row."""
    return [[values.shape[1]] * len(values), values[:, 0].tolist(), np.abs(values).sum(1).tolist()]


def _code(tree: Any) -> str | None:
    """None where the code says too little, since it calls back into Python."""

    def nodes(kind: type) -> list[Any]:
        found = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
        return [node for node in found if isinstance(node, kind)]

    traced = [closure.program for closure in nodes(Closure)]
    if any(programs.callbacks(program.jaxpr) for program in traced):
        return None
    text = "".join(f"{program.text} {program.constants}" for program in traced)
    text += "".join(map(repr, nodes(Kernel)))
    # Addresses and line numbers differ from one process to the next.
    total = hashlib.sha256(re.sub(r"0x[0-9a-f]+| at \S+:\d+", "", text).encode())
    for leaf in jax.tree.leaves(nodes(Closure) + nodes(Kernel)):
        total.update(as_bytes(leaf))
    return total.hexdigest()
