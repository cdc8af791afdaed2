"""jaxel as users run it: from its wheel, outside the checkout, with the default cache of programs
and no XLA flag, and more than once."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder

pytestmark = [pytest.mark.slow, pytest.mark.floors]
ROOT = Path(__file__).resolve().parents[1]

DATA = """
import jax, numpy as np, jaxel
from numpyro.distributions import Normal

rng, group = np.random.default_rng(0), np.arange(200) % 50
z, w, u, noise = rng.normal(size=(4, 200))
x = z + u / 2
y = 1 + x + rng.normal(size=50)[group] + noise
frame = {"x": x, "y": y, "z": z, "w": w, "group": group, "won": y > 1}
mean, quiet = lambda y, mu: y - mu, {"progress": False}
"""
CALLS = {
    "quantreg": 'quantreg("y ~ x", frame, [0.25, 0.5], **quiet)',
    "regression": 'regression("y ~ x", frame, prior={"x": Normal(0, 5)}, **quiet)',
    "pooled": 'regression("y ~ x + (1 | group)", frame, **quiet)',
    "iv": 'iv("y ~ [x ~ z]", frame, **quiet)',
    "fit": "fit(mean, y, Normal(0, 5), 0.0, **quiet)",
    "estimate": 'estimate("won ~ x", frame, link="logit")',
    "test": "test(mean, y, 1.0)",
    "select": 'select("y ~ x + w", frame, **quiet)',
    "dag": 'dag({"z": z, "x": x, "y": y}, **quiet)',
    "calibrate": "calibrate(lambda rng: (rng.normal(size=99), 0.0), mean, datasets=8, **quiet)",
    "sample": "sample(jax.random.key(0), mean, y, lambda mu: -(mu**2) / 50, 0.0).draws",
    "interval": "interval(mean, y, 0.0)",
}
# Each call takes two new processes, so the slow set has only a few of them.
IN_EVERY_RUN = "quantreg", "pooled", "sample"


class User:
    """A home folder, and a copy of the wheel's files that comes first on Python's path."""

    def __init__(self, home, site):
        self.home, self.site = home, site

    def run(self, *arguments):
        ours = ("XLA_", "JAX_", "JAXEL_")
        variables = {name: x for name, x in os.environ.items() if not name.startswith(ours)}
        variables |= {"PYTHONPATH": str(self.site), "XDG_CACHE_HOME": str(self.home)}
        command = [sys.executable, "-X", "faulthandler", *arguments]
        done = subprocess.run(command, env=variables, cwd=self.home, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    def programs(self):
        """The kept programs' files. One that is compiled again gets another inode."""
        return {path: path.stat().st_ino for path in self.home.glob("jaxel/programs/*")}

    def run_twice(self, *arguments):
        """The second run, which must print what the first did, from the programs that it kept."""
        first, kept = self.run(*arguments), self.programs()
        second = self.run(*arguments)
        assert first.stdout and second.stdout == first.stdout
        assert kept and self.programs() == kept
        return second


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    home, site = map(tmp_path_factory.mktemp, ["home", "site"])
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(site), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    user = User(home, site)
    assert user.run("-c", "import jaxel; print(jaxel.__file__)").stdout.startswith(str(site))
    return user


def test_the_command_converges_near_the_truth_and_runs_again(user):
    done = user.run_twice("-m", "jaxel")
    *rows, verdict = done.stdout.splitlines()[-7:]
    assert verdict == "Converged." and "sampling" not in done.stderr  # no progress in a pipe
    assert "Sampled by two-step moves" in done.stdout
    for row in rows:
        truth, mean, sd = map(float, row.split()[-8:-5])
        assert abs(mean - truth) < 4 * sd


@pytest.mark.parametrize("name", CALLS)
def test_a_second_process_gives_the_first_ones_result(user, name, request):
    if name not in IN_EVERY_RUN and not request.config.getoption("default_xla"):
        pytest.skip("runs with --default-xla, as on the floors")
    assert not user.run_twice("-c", f"{DATA}print(jaxel.{CALLS[name]})").stderr


def test_every_saved_kind_loads(user):
    code = "import sys, jaxel; [print(type(jaxel.load(path)).__name__) for path in sys.argv[1:]]"
    files = sorted(ROOT.glob("tests/results/files/released/d163941/*.jaxel"))
    done = user.run("-c", code, *files)
    assert len(done.stdout.split()) == len(files) > 0 and not done.stderr


def test_joblibs_workers_return_results_that_work(user):
    calls = [CALLS["fit"], CALLS["regression"], CALLS["estimate"], "estimate(mean, y, 0.0)"]
    code = f"""{DATA}
from joblib import Parallel, delayed

def analyse(call):
    result = call()
    return result, repr(result)

calls = {", ".join(f"lambda: jaxel.{call}" for call in calls)}
for result, printed in Parallel(n_jobs=2)(map(delayed(analyse), calls)):
    assert repr(result) == printed
    table = result.predict(frame) if hasattr(result, "predict") else result.summary()
    print((table.lower < table.upper).all())
"""
    done = user.run("-c", code)
    assert done.stdout.split() == ["True"] * len(calls) and not done.stderr


def test_a_change_to_the_source_reaches_the_next_process(user, tmp_path):
    user = User(tmp_path, shutil.copytree(user.site, tmp_path / "site"))
    code = "import jaxel; print(jaxel.estimate(jaxel.equations.mean(), [1, 2, 3, 4, 10], 0).theta)"
    assert float(user.run("-c", code).stdout) == pytest.approx(4) and user.programs()
    with (user.site / "jaxel/equations/_means.py").open("a") as source:
        source.write("Mean.matrix = lambda self, data, mean: _as_matrix(data + 1 - mean)\n")
    assert float(user.run("-c", code).stdout) == pytest.approx(5)
