import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from rsjax.cli import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="It has other permissions.")


def test_the_cache_is_private_and_drops_what_others_could_write(tmp_path):
    (tmp_path / "f-1-cache").write_bytes(b"code")
    tmp_path.chmod(0o775)
    cache.prepare(tmp_path)
    assert (tmp_path.stat().st_mode & 0o777, list(tmp_path.iterdir())) == (0o700, [])


def test_the_oldest_programs_go_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    for age, name in enumerate("bca"):
        (tmp_path / f"{name}-cache").write_bytes(bytes(10))
        os.utime(tmp_path / f"{name}-cache", (100 - age, 100 - age))
    cache.prepare(tmp_path)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["b-cache", "c-cache"]


@pytest.mark.parametrize(("named", "used"), [(None, "cpu"), ("", "cpu"), ("cuda,cpu", "cuda,cpu")])
def test_the_command_keeps_to_the_cpu_unless_a_platform_is_named(named, used):
    before = jax.config.values["jax_platforms"]
    try:
        jax.config.update("jax_platforms", named)
        cache.prefer_cpu()
        assert jax.config.values["jax_platforms"] == used
    finally:
        jax.config.update("jax_platforms", before)


HEAL = """import jax, pathlib, sys
from rsjax.cli.cache import keep_programs
keep_programs()
jax.jit(jax.lax.sin)(1.0)
(entry,) = pathlib.Path(sys.argv[1]).glob("rsjax/*-cache")
entry.write_bytes(entry.read_bytes()[:50])
jax.clear_caches()
jax.jit(jax.lax.sin)(1.0)
assert entry.stat().st_size > 50
"""


@pytest.mark.slow
def test_a_torn_program_is_quietly_replaced(tmp_path):
    env = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    arguments, root = [sys.executable, "-c", HEAL, tmp_path], Path(__file__).parents[2]
    done = subprocess.run(arguments, cwd=root, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "cache" not in done.stderr
