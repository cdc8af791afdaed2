import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxel.analysis.pipeline.inputs._tracing import traced
from jaxel.runtime.compiling import _executables
from jaxel.runtime.compiling._functions import as_pytree
from jaxel.runtime.compiling._on_host import _at_each
from jaxel.runtime.compiling._program import compiled

FACTOR = 1.0


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache of our own, whatever the session's settings."""
    monkeypatch.setenv("JAXEL_CACHE", str(tmp_path / "cache"))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "cache" / "programs"
    jax.config.update("jax_compilation_cache_dir", before)


def doubled(x=3.0, factor=2.0):
    """The result of a new program, as in a new process."""
    return compiled(lambda x: factor * x)(x)


@pytest.mark.floors
def test_a_kept_program_is_not_compiled_again_and_no_setting_changes(folder, compilations, capfd):
    def draw(key, tree, size):
        draws = tree["scale"] * jax.random.normal(key, (size,))
        return {"key": key, "draws": draws * np.arange(5000.0)[:, None]}

    def run():
        return compiled(lambda *args: draw(*args), static_argnums=2)(key, {"scale": 2.0}, 3)

    key, settings = jax.random.key(0), dict(jax.config.values)
    first = run()
    compilations.clear()
    again = run()
    assert not compilations and len(list(folder.iterdir())) == 1
    np.testing.assert_array_equal(again["draws"], first["draws"])
    assert again["key"].dtype == key.dtype and not again["draws"].committed
    assert folder.stat().st_mode & 0o777 == 0o700
    assert jax.config.values == settings and not capfd.readouterr().err


@pytest.mark.floors
def test_a_loaded_programs_result_serves_in_a_users_loop(folder, compilations):
    doubled(np.float64(3))
    compilations.clear()
    loaded = doubled(np.float64(3))
    assert not compilations and jax.typeof(loaded) == jax.typeof(np.float64(0))
    assert jax.lax.scan(lambda *_: (np.float64(1), None), loaded, length=2)[0] == 1


@pytest.mark.floors
def test_no_program_is_taken_for_another(folder):
    assert (doubled(factor=2.0), doubled(factor=3.0)) == (6, 9)
    assert compiled(lambda x, y: -x)(1.0, 2.0) == -1
    assert compiled(lambda x, y: -y)(1.0, 2.0) == -2
    for last in (1.0, 2.0):
        table = np.r_[np.zeros(5000), last]
        assert compiled(lambda x, table=table: (x * table).sum())(1.0) == last

    power = compiled(lambda x, by: x**by, static_argnames="by")
    assert (power(2.0, 2), power(2.0, by=3), jax.grad(power)(2.0, 3)) == (4, 8, 12)
    with jax.enable_x64(False):
        assert power(2.0, 2).dtype == np.float32


def test_a_loaded_program_keeps_its_constants_in_the_precision_of_the_scope(folder, compilations):
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            table = jax.device_put(np.arange(5000) / 3)
            first = compiled(lambda x: x * table)(1.0)
            compilations.clear()
            np.testing.assert_array_equal(compiled(lambda x: x * table)(1.0), first, strict=True)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert first.dtype == np.float64 and not compilations


def in_a_new_process(prior):
    """The prior's value at 3 by one of our own programs."""
    jax.clear_caches()
    return float(compiled(_at_each.__wrapped__)(prior, np.full((1, 1), 3.0), np.int32(1))[0])


@pytest.mark.floors
def test_a_users_function_shares_a_program_only_with_one_of_the_same_steps(folder):
    def value_and_files(function):
        return in_a_new_process(traced(function, np.ones(1))), len(list(folder.iterdir()))

    assert value_and_files(lambda x: 2.0 * x[0]) == (6, 1)
    assert value_and_files(lambda x: 5.0 * x[0]) == (15, 1)
    assert value_and_files(lambda x: 5.0 + x[0]) == (8, 2)


def test_a_users_function_is_never_known_by_its_name(folder, monkeypatch):
    for factor in 2.0, 5.0:
        monkeypatch.setitem(globals(), "FACTOR", factor)
        for wrapped in as_pytree(scaled), Partial(scaled):
            assert in_a_new_process(wrapped) == 3 * factor


def scaled(x):
    return FACTOR * x[0]


def test_a_loaded_programs_results_go_back_into_it_without_a_new_trace(folder):
    traces = []

    def double(x):
        traces.append(1)
        return 2 * x

    compiled(lambda x: double(x))(np.ones(3))
    program = compiled(lambda x: double(x))
    assert program(program(program(np.ones(3)))).tolist() == [8] * 3 and len(traces) == 2


def test_a_prepared_program_gives_its_shapes_and_is_compiled_once(folder, compilations):
    program = compiled(lambda x: {"sum": x.sum()})
    program(np.ones(2))
    compilations.clear()
    assert program.prepare(jax.ShapeDtypeStruct((3,), float))["sum"].shape == ()
    assert float(program(np.ones(3))["sum"]) == 3 and len(compilations) == 1


def test_a_program_that_calls_the_host_is_not_kept(folder):
    for value in (1.0, 2.0):
        ask = lambda x, value=value: jax.pure_callback(lambda _: np.float64(value), x, x)  # noqa: E731
        assert compiled(ask)(np.float64(0)) == value
    assert not list(folder.iterdir())


def test_clearing_jaxs_caches_traces_a_function_again(folder):
    held = [1.0]
    program = compiled(lambda x: held[0] * x)
    assert program(1.0) == 1
    held[0] = 2.0
    jax.clear_caches()
    assert program(1.0) == 2


def test_a_damaged_file_is_replaced(folder):
    doubled()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for damaged in (b"", whole[:-9], whole[:99] + bytes([whole[99] ^ 1]) + whole[100:]):
        path.write_bytes(damaged)
        assert _executables.read(folder, path.stem) is None
        assert doubled() == 6
        assert _executables.read(folder, path.stem)
    _executables.write(folder, path.stem, b"no program")
    assert doubled() == 6


def test_a_file_under_an_older_releases_bare_hash_is_not_loaded(folder):
    doubled(factor=2.0)
    (path,) = folder.iterdir()
    path.unlink()
    doubled(factor=3.0)
    (tripling,) = folder.iterdir()
    _executables.write(folder, path.stem[-64:], _executables.read(folder, tripling.stem))
    assert doubled(factor=2.0) == 6


def test_what_others_could_have_written_is_not_read(folder, monkeypatch):
    _executables.write(_executables.cache_folder(), "key", b"contents")
    assert _executables.read(folder, "key") == b"contents"
    folder.chmod(0o770)
    assert _executables.cache_folder() is None
    folder.chmod(0o700)
    another = os.getuid() + 1
    monkeypatch.setattr(os, "getuid", lambda: another)
    assert _executables.cache_folder() is None and _executables.read(folder, "key") is None


def test_a_disk_that_takes_no_file_stops_nothing(folder, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("Read-only file system")

    monkeypatch.setattr(os, "replace", refuse)
    assert doubled() == 6 and not list(folder.iterdir())
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXEL_CACHE", str(tmp_path / "file"))
    assert doubled() == 6


def test_the_least_lately_used_files_go_first(folder, monkeypatch):
    _executables.cache_folder()
    for age, key in enumerate("ab"):
        _executables.write(folder, key, b"contents")
        os.utime(folder / f"{key}.program", (age, age))
    monkeypatch.setattr(_executables, "MAX_BYTES", 2 * (folder / "a.program").stat().st_size)
    _executables.read(folder, "a")
    _executables.write(folder, "c", b"contents")
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c"]


def test_it_can_be_turned_off_and_gives_way_to_jaxs_own(folder, tmp_path, monkeypatch):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    assert _executables.cache_folder() is None
    jax.config.update("jax_compilation_cache_dir", None)
    monkeypatch.setenv("JAXEL_CACHE", "off")
    assert doubled() == 6 and not folder.parent.exists()


def test_threads_compile_once_and_writers_never_show_half_a_file(folder, compilations):
    program, contents = compiled(lambda x: jnp.sin(x)), os.urandom(2**18)
    doubled()
    compilations.clear()

    def work(_):
        _executables.write(folder, "shared", contents)
        return float(program(0.0)), _executables.read(folder, "shared") == contents

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(work, range(16))) == {(0.0, True)}
    assert len(compilations) == 1


@pytest.mark.floors
def test_on_four_devices_a_second_process_compiles_nothing_and_gives_the_same(
    folder, fresh_process
):
    code = """
    import jax, numpy as np, jaxel
    from jaxel.runtime.compiling._program import compiled, compiler_options

    compiler_options(), compiler_options(False), compiler_options(True)  # these ask the compiler
    events, x = [], np.random.default_rng(0).normal(size=32).astype(np.float32)
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    # These calls differ only in their devices, the devices' order, or the sharding.
    double = compiled(lambda x: 2 * x)
    for numbers in (0, 1), (1, 0), (2, 3):
        mesh = jax.sharding.Mesh([jax.devices()[number] for number in numbers], ("rows",))
        for spec in jax.P("rows"), jax.P():
            result = double(given := jax.device_put(x, jax.NamedSharding(mesh, spec)))
            assert result.sharding == given.sharding and (np.asarray(result) == 2 * x).all()

    result = jaxel.fit(lambda x, mu: x - mu, x, None, 0.0, chains=4, draws=50, warmup=48)
    print(sum("backend_compile" in name for name in events), *result.draws.ravel())
    """
    devices = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    first, second = (fresh_process(code, **devices).split() for _ in range(2))
    assert int(first[0]) > 6 and int(second[0]) == 0 and second[1:] == first[1:]
