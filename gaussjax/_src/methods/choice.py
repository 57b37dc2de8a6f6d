"""What `method=None` means."""

import contextlib
from typing import Any

from gaussjax._src.exceptions import SingularError
from gaussjax._src.linalg import dense
from gaussjax._src.methods.base import Chains, Method, Request
from gaussjax._src.methods.cholesky import Cholesky
from gaussjax._src.methods.sweep import Sweep
from gaussjax._src.pytree import is_traced
from gaussjax._src.targets.kriging import FACTORISED_OBSERVATIONS

# Where the two methods take equally long on a CPU. Each draw costs Sweep a little more.
_BREAK_EVEN_SITES = 3000
_SITES_PER_DRAW = 8
# Leave at least half of the free memory to the user.
_MATRIX_COPIES = 6


def as_method(method: Any) -> Method | None:
    if method is None or isinstance(method, Method):
        return method
    raise ValueError(
        f"method must be Sweep(), Coordinate(), Cholesky() or None, not {method!r}. "
        "Mind the parentheses."
    )


def make_chains(method: Method | None, request: Request, draws: int) -> Chains:
    """The chains of `method`, or of the quicker method that can make about `draws` draws."""
    if method is not None:
        return method._chains(request)
    model = request.model
    if is_traced(model, request.seed):
        raise ValueError(
            "method: under jit, vmap or grad the work must be fixed in advance, so name a method, "
            "such as Sweep(sweeps=2)."
        )
    if (
        request.mesh is None
        and model.dim <= _BREAK_EVEN_SITES + _SITES_PER_DRAW * draws
        and model.prior().dim - model.dim <= FACTORISED_OBSERVATIONS
        and dense.fits(model.dim, model.dtype, _MATRIX_COPIES)
    ):
        with contextlib.suppress(SingularError):
            return Cholesky()._chains(request)
    return Sweep()._chains(request)
