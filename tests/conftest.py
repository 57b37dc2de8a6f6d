import gc
import os
import pathlib

# Before JAX starts: four simulated devices, and no window for the plots.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MPLBACKEND"] = "agg"
if not os.environ.get("AS_USERS_RUN_IT"):  # more devices would also mean more of XLA's threads
    os.environ["JAX_NUM_CPU_DEVICES"] = "4"
    # The tests run in parallel, and spinning BLAS threads would slow them all.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import hypothesis
import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_for_compiled_code(monkeypatch):
    """The tests' own programs hold memory mappings too, and Linux ends a process at 65,530.

    Dropping all of them between tests keeps the library from dropping its own within one.
    """
    monkeypatch.setattr("gaussjax._src.backend.compiled.MOST_PROGRAMS", 10**9)
    mappings = pathlib.Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    if request.param == "float64":
        request.getfixturevalue("x64")
    return request.param


@pytest.fixture
def compilations():
    """A list that gains an item whenever XLA compiles something."""
    events, listening = [], [True]

    def listen(event, duration, **_):
        if listening and event.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    listening.clear()
