"""Whatever happens to the folder of compiled programs, it costs only time."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from jthp.runner.stages import compiled, digests, store
from jthp.runner.stages.digests import digest

KEY = digest("key")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jthp"


@pytest.mark.skipif(sys.platform == "win32", reason="the modes are those of POSIX")
def test_it_is_used_only_if_private(folder):
    store.save(KEY, b"data")
    assert (store.load(KEY), folder.stat().st_mode & 0o777) == (b"data", 0o700)
    folder.chmod(0o777)
    assert "open to other users" in store.objection()
    store.save(digest("other"), b"data")
    assert (store.load(KEY), len(list(folder.iterdir()))) == (None, 1)


def test_the_switch_and_a_local_key_leave_the_disk_alone(folder, monkeypatch):
    store.save(digest(digests.unique()), b"data")
    monkeypatch.setenv("JTHP_CACHE", "off")
    store.save(KEY, b"data")
    assert not folder.exists()


def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.write_text("a file is in the way")
    store.save(KEY, b"data")
    assert store.load(KEY) is None
    assert "cannot create" in store.objection()


@pytest.mark.parametrize("damage", [lambda _: b"", lambda d: d[:-9], lambda d: d[:-1] + b"?"])
def test_a_damaged_stage_is_compiled_and_stored_again(damage, folder):
    def stage():
        compiled._slot.cache_clear()
        return compiled.by_text(jax.jit(lambda x: 3 * x).lower(1.0), tuple(jax.devices()), {})()

    stage()
    (entry,) = folder.iterdir()
    entry.write_bytes(damaged := damage(entry.read_bytes()))
    assert stage()(2.0) == 6
    assert entry.read_bytes() != damaged
    assert store.load(digests.Key(entry.stem))


def test_the_entries_used_least_recently_make_room(folder, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 350_000)
    keys = [digest(k) for k in range(4)]
    for age, key in enumerate(keys[:3]):
        store.save(key, bytes(100_000))
        os.utime(folder / f"{key}.stage", (age, age))
    (folder / "notes.txt").write_bytes(bytes(400_000))
    store.load(keys[0])
    store.save(keys[3], bytes(100_000))
    assert [bool(store.load(key)) for key in keys] == [True, False, True, True]
    assert (folder / "notes.txt").exists()


def test_readers_never_see_half_of_an_entry(folder):
    versions = [bytes([k]) * 300_000 for k in range(4)]
    store.save(KEY, versions[0])

    def churn(data):
        return [store.save(KEY, data) or store.load(KEY) in versions for _ in range(20)]

    with ThreadPoolExecutor(4) as pool:
        assert np.all(list(pool.map(churn, versions)))
    assert len(list(folder.iterdir())) == 1


def test_values_that_differ_have_different_keys():
    values = [1, 1.0, True, "1", (1,), [1], np.ones(1), np.ones(1, "f4"), np.ones((1, 1)), None]
    assert len({digest(value) for value in values}) == len(values)
    assert digest(np.arange(5000)) == digest(np.arange(5000)) != digest(np.arange(5000) % 4999)
    assert isinstance(digest(lambda: 0), digests.LocalKey)


HOISTED = """
import jax, numpy as np
from jthp.runner.stages.compiled import text_key
def key(array, use):
    return text_key(jax.jit(lambda k: use(array, k)).lower(0))
for make, use in (
    (lambda n: np.full(999, n), lambda a, k: jax.numpy.take(a, k)),
    (lambda n: jax.random.split(jax.random.key(n), 999), lambda a, k: jax.random.bits(a[k])),
):
    assert key(make(1), use) == key(make(1), use) != key(make(2), use)
"""


@pytest.mark.slow
def test_constants_that_jax_keeps_out_of_the_text_are_in_its_key():
    environment = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    subprocess.run([sys.executable, "-c", HOISTED], env=environment, timeout=100, check=True)
