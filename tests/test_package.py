import inspect

import pytest

import jaxel


def test_importing_and_solving_load_nothing_heavy_and_change_no_setting(fresh_process):
    printed = fresh_process(
        """
    import sys, jax, jaxel
    before = dict(jax.config.values)
    jaxel.solve, jaxel.log_likelihood, jaxel.mcele, jaxel.equations.linear
    print([name for name in ("pandas", "matplotlib", "blackjax", "arviz") if name in sys.modules])
    jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
    jax.config.update("jax_num_cpu_devices", before["jax_num_cpu_devices"])
    found = jaxel.estimate(lambda x, mu: x - mu, [1, 2, 3, 4, 10], 0)
    print(found.theta.dtype, jax.numpy.ones(1).dtype, dict(jax.config.values) == before)
    """
    )
    assert printed.splitlines() == ["[]", "float64 float32 True"]


def test_a_name_first_used_inside_jit_does_not_make_it_compile_twice(fresh_process):
    code = """
    import jax, numpy as np, jaxel
    function = jax.jit(lambda x: jaxel.log_ratio(x))
    print([function(np.arange(3.0) - 0.5) is None or function._cache_size() for _ in range(2)])
    """
    assert fresh_process(code).strip() == "[1, 1]"


def public_objects():
    for name in jaxel.__all__:
        value = getattr(jaxel, name)
        members = getattr(value, "__all__", None)
        yield from (
            ((each, getattr(value, each)) for each in members) if members else [(name, value)]
        )


@pytest.mark.parametrize(
    ("name", "value"), list(public_objects()), ids=lambda x: x if isinstance(x, str) else ""
)
def test_every_public_name_has_an_example(name, value):
    assert ">>>" in value.__doc__


@pytest.mark.parametrize("name", ["regression", "iv", "quantreg", "fit", "select", "dag"])
def test_the_shared_options_are_in_an_analysiss_signature_and_help(name):
    analysis = getattr(jaxel, name)
    parameters = inspect.signature(analysis).parameters
    assert [parameters[x].default for x in ("family", "clusters", "seed")] == ["el", None, 0]
    assert all(f"    {x}: " in analysis.__doc__ for x in parameters)
    with pytest.raises(TypeError, match=f"{name} takes no `cluster`. Did you mean `clusters`"):
        analysis(None, None, cluster="firm")
