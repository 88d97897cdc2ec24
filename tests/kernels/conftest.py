import jax
import pytest


@pytest.fixture
def form(request, monkeypatch):
    """Runs the default branch of `platform_dependent`, unless its parameter is "cpu"."""
    name = getattr(request, "param", "default")
    if name != "cpu":
        jax.clear_caches()
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, **by: by["default"](*a))
    yield
    if name != "cpu":
        jax.clear_caches()
