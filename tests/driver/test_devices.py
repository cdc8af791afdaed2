"""Several devices and processes against one, CUDA lowering, and float32."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from answers.monte_carlo import LIMIT

import jaxel
from jaxel import equations, proposals
from jaxel.results.files import _storage

RUN = """
import json, numpy as np, jaxel
from jaxel import proposals
from jaxel.equations import mean, variance
x = np.random.default_rng(0).normal(size=31)
options = {"guess": 1.0, "q1": proposals.normal(0.2), "q2": proposals.normal(0.2)}
kernel = jaxel.two_step(mean(), variance(), x, lambda position: 0.0, **options)
starts = np.full(5, x.mean()), np.full(5, x.var())
draws = np.array(jaxel.run_chains(kernel, starts, draws=40).draws)
"""
SETUP = "import jax\njax.config.update('jax_enable_x64', True)\n"
ON_CPU = {"JAX_PLATFORMS": "cpu"}
PRINT = "print(json.dumps(draws.tolist()))"


@pytest.fixture(scope="module")
def on_one_device():
    exec(RUN, names := {})
    return names["draws"]


@pytest.mark.slow
def test_chains_and_rows_shard_over_three_devices(fresh_process, on_one_device):
    rows = """
from jax.sharding import Mesh, PartitionSpec
from jaxel.analysis.pipeline import _run
from jaxel.runtime import _placement
from jaxel.driver import _segments

G = np.random.default_rng(0).normal(size=(6, 20, 2))
each = PartitionSpec("chains")
solve = jax.vmap(jaxel.log_ratio)
sharded = jax.shard_map(solve, mesh=Mesh(jax.devices(), ("chains",)), in_specs=each, out_specs=each)
np.testing.assert_allclose(jax.jit(sharded)(G), jax.jit(solve)(G), rtol=1e-12)

used, map_lanes = set(), _segments.map_lanes
def spy(function, lanes, *args):
    found = map_lanes(function, lanes, *args)
    for leaf in jax.tree.leaves((lanes, found)):
        used.update(leaf.devices() if isinstance(leaf, jax.Array) else ())
    return found
_segments.map_lanes = spy

def fit():
    used.clear()
    return jaxel.fit(mean(), x, None, 0.0, chains=2, draws=50, warmup=48).draws

with jax.default_device(jax.devices()[1]):
    whole = fit()
assert used == {jax.devices()[1]}, used
with jax.set_mesh(jax.make_mesh((2,), ("mine",), devices=jax.devices()[1:])):
    np.testing.assert_allclose(fit(), whole, atol=1e-9)
assert used == set(jax.devices()[1:]), used

spread, shards = _run.with_rows_spread, []
_placement.device_bytes = lambda: 3000  # a solve of the 72 padded rows takes 3,504
_run.with_rows_spread = lambda likelihood: shards.append(spread(likelihood)) or shards[0]
np.testing.assert_allclose(fit(), whole, atol=1e-9)
rows = shards[0].sampling.rows
assert [shard.data.shape for shard in shards[0].data.addressable_shards] == [(rows // 3,)] * 3
"""
    printed = fresh_process(SETUP + RUN + rows + PRINT, JAX_NUM_CPU_DEVICES="3", **ON_CPU)
    np.testing.assert_allclose(json.loads(printed), on_one_device, atol=1e-9)


@pytest.mark.slow
def test_the_likelihood_and_the_kernels_run_under_vmap_over_chains_on_a_mesh(fresh_process):
    code = """
loglik = jaxel.log_likelihood(mean(), x)
jump = jaxel.reversible_jump(np.c_[x, x**2 - 1], np.roll(x, 1))
empty = jaxel.ModelPosition(np.zeros(2, bool), np.zeros(2), 0.7)

@jax.vmap
def chain(seed, mu):
    key = jax.random.key(seed)
    moved = kernel.step(key, kernel.init((mu, x.var())))[0], jump.step(key, jump.init(empty))[0]
    found = jaxel.laplace(mean(), x + mu, None, 0.0).mode
    return jax.value_and_grad(loglik)(mu), [state.logdensity for state in moved], found

given = np.arange(4), x.mean() + np.linspace(-0.2, 0.2, 4)
whole = jax.tree.leaves(jax.jit(chain)(*given))
with jax.set_mesh(jax.make_mesh((2,), ("chains",))):
    sharded = jax.tree.leaves(jax.jit(chain)(*jax.device_put(given, jax.P("chains"))))
assert np.isfinite(whole).all()
np.testing.assert_allclose(sharded, whole, atol=1e-6)
print({leaf.addressable_shards[0].data.shape for leaf in sharded})
"""
    setup = SETUP + RUN.partition("starts =")[0]
    assert fresh_process(setup + code, JAX_NUM_CPU_DEVICES="2", **ON_CPU).strip() == "{(2,)}"


@pytest.mark.slow
def test_two_processes_give_the_draws_of_one_and_share_the_firsts_checkpoint(
    fresh_process, on_one_device, tmp_path
):
    _storage.write(tmp_path / "0", "checkpoint", {"steps": 7})
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def host(number):
        start = f"""import jaxel
jax.distributed.initialize({address!r}, 2, {number}, coordinator_bind_address={address!r})
assert jax.device_count() == 2 * jax.local_device_count()
from jaxel.analysis.pipeline._checkpoint import _read
assert _read({str(tmp_path / str(number))!r}) == dict(steps=7)
assert _read({str(tmp_path / str(1 - number))!r}) is None"""
        return fresh_process(
            SETUP + start + RUN + PRINT, no_proxy="127.0.0.1", **ON_CPU
        ).splitlines()[-1]

    with ThreadPoolExecutor(2) as pool:
        for printed in pool.map(host, range(2)):
            np.testing.assert_allclose(json.loads(printed), on_one_device, atol=1e-9)


def programs():
    x = np.random.default_rng(0).normal(size=(30, 3))
    yield "solve", jax.vmap(jaxel.solve), x[None]
    yield "many rows", jaxel.log_ratio, np.zeros((10_000, 2))
    yield "gradient", jax.vmap(jax.grad(jaxel.log_ratio)), np.zeros((64, 30, 20))
    yield "hessian", jax.hessian(jaxel.log_likelihood(equations.mean(), x)), x[0]
    g, h = (lambda x, mu: x - mu), (lambda x, mu, sd: (x - mu) ** 2 - sd**2)
    yield "mcele", jax.grad(lambda mu: jaxel.mcele(g, h, x[:, 0], mu, 1.0).theta2), 0.0
    q = proposals.normal(0.1)
    two_step = jaxel.two_step(g, h, x[:, 0], lambda position: 0.0, guess=1.0, q1=q, q2=q)
    jump = jaxel.reversible_jump(x[:, :2], x[:, 2])
    model = jaxel.ModelPosition(np.ones(2, bool), np.zeros(2), 1.0)
    for name, kernel, start in [("two-step", two_step, (0.0, 1.0)), ("jump", jump, model)]:

        def step(seed, kernel=kernel, start=start):
            return jax.tree.leaves(kernel.step(jax.random.key(seed), kernel.init(start)))

        yield name, jax.vmap(step), np.arange(4)

    def whole(x):
        return jaxel.sample(jax.random.key(0), lambda x, q: (x < q) - 0.5, x, None, np.zeros(3))

    yield "sample", whole, x


@pytest.mark.slow
def test_solves_derivatives_and_kernels_lower_for_cuda_with_full_precision_and_no_host_callback():
    # Export doubts that a stored program could call this part of cuSOLVER's QR; none is stored.
    unstable = [jax.export.DisabledSafetyCheck.custom_call("cusolver_ormqr_ffi")]
    for name, function, argument in programs():
        flat = jax.jit(lambda x, function=function: jax.tree.leaves(function(x)))
        exported = jax.export.export(flat, platforms=["cuda"], disabled_checks=unstable)(argument)
        targets = re.findall(r"custom_call @(\w+)", exported.mlir_module())
        assert all(target.startswith("cu") for target in targets), (name, targets)
        # By default a GPU rounds the factors of a float32 product to ten bits.
        products = re.findall(r"dot_general .*", exported.mlir_module())
        assert all("HIGHEST" in product for product in products), name


@pytest.mark.slow
def test_float32_gives_the_float64_posterior_at_ten_thousand_rows():
    x = np.random.default_rng(0).exponential(size=10_000)

    def chain_moments(x):
        kernel = jaxel.two_step(
            equations.mean(),
            equations.variance(),
            x,
            lambda position: 0.0,
            guess=x.var(),
            q1=proposals.normal(0.02),
            q2=proposals.normal(0.02),
        )
        starts = np.full(32, x.mean()), np.full(32, x.var())
        draws = jaxel.run_chains(kernel, starts, draws=300, warmup=30, seed=x.itemsize).draws
        assert draws[0].dtype == x.dtype
        offsets = np.array(draws, float) - 1
        return np.concatenate([offsets, offsets**2]).mean(axis=2)

    double = chain_moments(x)
    with jax.enable_x64(False):
        single = chain_moments(x.astype(np.float32))
    errors = np.sqrt((double.var(axis=1, ddof=1) + single.var(axis=1, ddof=1)) / 32)
    assert (np.abs(double.mean(axis=1) - single.mean(axis=1)) < LIMIT * errors).all()
