"""Placed and sharded counts, on two forced host devices. XLA needs a fresh process for those."""

import subprocess
import sys

import pytest

SCRIPT = """
import jax
jax.config.update("jax_num_cpu_devices", 2)
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
import jaxmlme as jm
from jaxmlme.runtime import devices

m, mesh = jm.Pauli(["Z"]), jax.make_mesh((2,), ("batch",))
counts = np.random.default_rng(0).integers(1, 100, (4, 2)) * 1.0
expected = counts[:, :, None] * np.eye(2) / counts.sum(1)[:, None, None]

def solve(counts, **options):
    return jm.estimate(m, counts, **options).rho

def check(rho, *, split=False):
    assert np.allclose(rho, expected, rtol=0, atol=1e-12)
    assert not split or [shard.data.shape for shard in rho.addressable_shards] == [(2, 2, 2)] * 2

second = jax.devices()[1]
placed = jax.device_put(counts, second)
assert solve(placed).devices() == {second}
check(solve(placed))
sharded = jax.device_put(counts, NamedSharding(mesh, P("batch")))
check(solve(sharded), split=True)
check(jax.jit(solve)(sharded), split=True)
with jax.set_mesh(mesh):
    check(solve(counts, mesh=mesh))
    check(solve(counts))
devices.on_cpu = lambda: False  # the accelerator's strategy
automatic = NamedSharding(Mesh(np.array(jax.devices()), ("batch",)), P("batch"))
check(solve(jax.device_put(counts, automatic)), split=True)
"""


@pytest.mark.sweep
def test_results_stay_where_the_counts_are(root):
    subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, check=True, timeout=400)
