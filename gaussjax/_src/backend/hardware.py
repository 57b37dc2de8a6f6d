"""What the machine offers: its memory, the sizes that suit it, and its devices."""

import functools
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from gaussjax._src.backend import compiled, primitives
from gaussjax._src.backend.aliases import Count, DType
from gaussjax._src.backend.host import host_memory
from gaussjax._src.backend.pytree import cached_property, is_traced

T = TypeVar("T")

_ASSUMED_MEMORY = 4 * 2**30  # of a device that reports none: a small card's
_ALIGNMENT = 64  # in bytes, as XLA asks
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_QUICK_COMPILING = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 2,
    "xla_cpu_parallel_codegen_split_count": 2,
}


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return default_device().platform == "cpu"


def _device_memory(statistic: str) -> int:
    """Zero if unknown: some allocators give no figures, and some leave one out or give 0."""
    return max(0, (default_device().memory_stats() or {}).get(statistic) or 0)


def _total_memory() -> int:
    return _device_memory("bytes_limit") or _ASSUMED_MEMORY


def free_memory() -> int:
    """Bytes that a new array on the default device could take."""
    if on_cpu():
        return host_memory()
    limit = _device_memory("bytes_limit")
    return max(0, limit - _device_memory("bytes_in_use")) if limit else _ASSUMED_MEMORY


# The sizes below use total and not free memory, so that a resumed run cuts its work the same way.


def tile_entries() -> int:
    """Covariance entries to build at once: a CPU cache's worth, or enough to hide launches."""
    return 2**20 if on_cpu() else min(2**27, _total_memory() // 128)


def batch_entries() -> int:
    """The most numbers that one batch of draws may hold."""
    return 2**24 if on_cpu() else _total_memory() // 128


def batch_of(sites: int) -> int:
    """The draws in a batch. Under 32 take about as long, so fewer are only to save memory."""
    return max(1, batch_entries() // sites, min(32, 16 * batch_entries() // sites))


def chunk_entries() -> int:
    """Covariance entries that take well under a second."""
    return 2**28 if on_cpu() else 2**33


def entry_cost(columns: int) -> float:
    """The time to build an entry and multiply it into `columns` vectors, over that to build it."""
    return 1 + columns / 32


class TunedJit(Generic[T]):
    """`jax.jit` for the inner loops, which asks a CPU for its widest vectors.

    Only an outermost `jit` can set compiler options, so under a trace it is the plain one.
    """

    def __init__(
        self,
        function: Callable[..., T],
        static_argnums: tuple[int, ...] = (),
        compiles_quickly: bool = False,
    ) -> None:
        self._jit = functools.partial(compiled.jit, function, static_argnums=static_argnums)
        self.plain, self._compiles_quickly = self._jit(), compiles_quickly

    @cached_property
    def _wide(self) -> Callable[..., T]:
        return self._jit(
            compiler_options=_quick_options() if self._compiles_quickly else _WIDE_VECTORS
        )

    def __call__(self, *arguments: Any) -> T:
        return (self._wide if on_cpu() and not is_traced(arguments) else self.plain)(*arguments)


def vector_jit(*static_argnums: int) -> Callable[[Callable[..., T]], TunedJit[T]]:
    return functools.partial(TunedJit, static_argnums=static_argnums)


def quick_jit(*static_argnums: int) -> Callable[[Callable[..., T]], TunedJit[T]]:
    """As `vector_jit`, in half the compiling time: by XLA's older generator and fewer passes."""
    return functools.partial(TunedJit, static_argnums=static_argnums, compiles_quickly=True)


@functools.cache
def _quick_options() -> dict[str, int]:
    return _known_options({**_WIDE_VECTORS, **_QUICK_COMPILING})


def _known_options(options: dict[str, int]) -> dict[str, int]:
    """Those that this XLA has."""
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except RuntimeError:
        if len(options) == 1:
            return {}
        return {name: value for name, value in options.items() if _known_options({name: value})}
    return options


def counted_loop(
    count: Count,
    most: int,
    body: Callable[[Array, T], T],
    carry: T,
    *,
    stride: int | None = None,
    body_idles: bool = False,
) -> T:
    """`fori_loop(0, count, body, carry)` for a traced `count` of at most `most`.

    A GPU waits for the host at each turn of such a loop, and at each `cond`. So an accelerator
    takes all `most` turns, or looks at `count` only after every `stride`, and drops the results
    of the spare ones. That is a pass over the carry, which a large one can avoid: with
    `body_idles`, the body itself must change nothing from turn `count` on.
    """
    if on_cpu():
        return primitives.fori_loop(0, count, body, carry)
    length, end = min(stride or most, most), jnp.asarray(count, np.int32)

    def turn(old: T, index: Array) -> tuple[T, None]:
        new = body(index, old)
        keep = functools.partial(jnp.where, index < end)
        return new if body_idles else jax.tree.map(keep, new, old), None

    def run(number: Count, old: T) -> T:
        return primitives.scan(turn, old, number * length + jnp.arange(length, dtype=np.int32))[0]

    if length == most:
        return run(0, carry)
    return primitives.fori_loop(np.int32(0), -(-end // length), run, carry)


def power_of_two(exponent: Int[Array, "*shape"], dtype: DType) -> Float[Array, "*shape"]:
    """Exactly `2**exponent`. `ldexp` and `frexp` read a float64's bits, which a TPU cannot."""
    power = jnp.ones(exponent.shape, dtype)
    for bit in (2**place for place in range(jnp.finfo(dtype).nexp - 1)):
        scaled = jnp.where(exponent < 0, power * 2.0**-bit, power * 2.0**bit)
        power = jnp.where(abs(exponent) & bit != 0, scaled, power)
    return power


def host_array(shape: tuple[int, ...], dtype: DType, is_zeroed: bool = False) -> np.ndarray:
    """A new array, aligned so that JAX on a CPU can adopt it without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (np.zeros if is_zeroed else np.empty)(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


def even_share(total: int, most: int) -> int:
    """The size of the fewest equal parts, none over `most`, that cover `total`."""
    parts = -(-total // max(1, most))
    return -(-total // parts)


def to_roomy_device(array: np.ndarray) -> Array:
    """On the default device if that leaves room to work with it, and else on the host's CPU."""
    if on_cpu() or 2 * array.nbytes <= free_memory():
        return jax.device_put(array)
    try:
        return jax.device_put(array, jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return array  # type: ignore[return-value]
