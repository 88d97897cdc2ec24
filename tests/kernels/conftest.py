import jax
import pytest


@pytest.fixture
def form(request, monkeypatch):
    """Runs the branch of `platform_dependent` that has this name, or else its default."""
    name = getattr(request, "param", "default")
    if name != "cpu":
        jax.clear_caches()
        monkeypatch.setattr(
            jax.lax, "platform_dependent", lambda *a, **by: by.get(name, by["default"])(*a)
        )
    yield
    if name != "cpu":
        jax.clear_caches()
