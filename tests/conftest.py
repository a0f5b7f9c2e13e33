import contextlib

import jax
import pytest


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def compilations():
    """A context manager that lists the programs compiled inside it."""

    @contextlib.contextmanager
    def record():
        names = []

        def listen(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                names.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return record


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_programs():
    # Each holds memory maps, and a whole suite's worth can pass the system's limit.
    yield
    jax.clear_caches()
