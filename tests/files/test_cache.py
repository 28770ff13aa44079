import os
import subprocess
import sys
import zlib

import pytest

import inverse
from inverse import cache

SCRIPT = """
import sys, jax, inverse
jax.jit(lambda x: x + 1)(1.0)
inverse.enable_cache(sys.argv[1], int(sys.argv[2]))
assert jax.jit(jax.numpy.cos)(0.0) == 1
"""


def run(folder, max_bytes=10**6):
    command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT, folder, str(max_bytes)]
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    subprocess.run(command, check=True, env=environment)


def test_damage_is_repaired_and_the_size_is_limited(tmp_path):
    run(tmp_path)
    (entry,) = tmp_path.glob("*cos*-cache")
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    old, other = tmp_path / "jit_old-0-cache", tmp_path / "notes.txt"
    for path in (old, other):
        path.write_bytes(zlib.compress(os.urandom(10**5)))
        os.utime(path, (0, 0))
    run(tmp_path, old.stat().st_size + size // 2)
    assert entry.stat().st_size > 0.9 * size
    assert other.exists() and not old.exists()


def test_a_negative_limit_is_refused(tmp_path):
    with pytest.raises(inverse.InputError, match="max_bytes"):
        inverse.enable_cache(tmp_path, -1)


@pytest.mark.parametrize("shared", [True, False])
def test_what_other_programs_keep_is_left_alone(tmp_path, monkeypatch, shared):
    for codec in ("compression.zstd", "zstandard"):
        monkeypatch.setitem(sys.modules, codec, None)
    whole = zlib.compress(os.urandom(99))
    kept = {"font-cache": whole[:50], "jit_whole-0a-cache": whole}
    foreign = {"jit_zstd-0a-cache": b"\x28\xb5\x2f\xfd...", "jit_other-0a-cache": b"unknown"}
    damaged = {"jit_cut-0a-cache": whole[:50], "jit_empty-0a-cache": b""}
    for name, contents in (kept | foreign | damaged).items():
        (tmp_path / name).write_bytes(contents)
    left = lambda: {path.name for path in tmp_path.glob("*-cache")}
    cache._remove_damaged(tmp_path, shared)
    assert left() == {*kept, *(foreign if shared else ())}
    cache._trim(tmp_path, 0)
    assert left() == {"font-cache"}
