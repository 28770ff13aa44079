import os
import subprocess
import sys

import pytest

import inverse

SCRIPT = """
import pathlib, sys, jax, inverse
from inverse.cache import suspended

kept = lambda: sorted(p.name.split("-")[0] for p in pathlib.Path(sys.argv[1]).glob("*-cache"))
jax.jit(jax.lax.exp)(0.0)
inverse.enable_cache(sys.argv[1])
try:
    with suspended(True):
        jax.jit(jax.lax.sin)(0.0)
        raise KeyboardInterrupt
except KeyboardInterrupt:
    with suspended(False):
        jax.jit(jax.lax.cos)(0.0)
assert kept() == ["jit_cos"], kept()

(entry,) = pathlib.Path(sys.argv[1]).glob("*-cache")
inverse.enable_cache(sys.argv[1], 1.6 * entry.stat().st_size)
jax.jit(jax.lax.sin)(jax.numpy.float16(0))
assert "jit_cos" not in kept() and kept(), kept()
"""


def test_the_cache_comes_back_after_several_devices_and_keeps_to_its_limit(tmp_path):
    (tmp_path / "notes.txt").touch()
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT, tmp_path]
    subprocess.run(command, check=True, env=environment)
    assert (tmp_path / "notes.txt").exists()


CROWDED = """
import pathlib, jax
from inverse.cache import make_room

used = lambda: pathlib.Path("/proc/self/maps").read_bytes().count(b"\\n")
limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
program = jax.jit(jax.lax.cumsum)
program(jax.numpy.ones(99))
before = used()
for size in range(100, 110):
    program(jax.numpy.ones(size))
loaded = used()
make_room(2 * loaded / limit)
assert used() >= loaded > before + 30
make_room(before / limit)
assert used() < (before + loaded) / 2
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the memory maps")
def test_programs_are_forgotten_only_when_the_memory_maps_run_short():
    subprocess.run([sys.executable, "-c", CROWDED], check=True)


def test_a_negative_limit_is_refused(tmp_path):
    with pytest.raises(inverse.InputError, match="max_bytes"):
        inverse.enable_cache(tmp_path, -1)
