import os

import pytest

CODE = """
import os, signal, sys, numpy as np, jaxel
assert "jax" not in sys.modules
import jax
x, mean = np.arange(10.0), lambda x, mu: x - mu
frame = {"y": np.sin(x), "x": x}

def in_a_child(*calls):
    if not (child := os.fork()):
        signal.alarm(120)  # ends a child that hangs
        for call in calls:
            try:
                print(call(), flush=True)
            except RuntimeError as error:
                print("spawn" in str(error) and "refused", flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

test = lambda: jaxel.test(mean, x, 4.5).df
jaxel.test, jaxel.fit, jaxel.quantreg, jaxel.select, jaxel.calibrate, jaxel.laplace
in_a_child(test)
jax.devices()
in_a_child(
    test,
    lambda: jaxel.fit(mean, x, None, 0.0),
    lambda: jaxel.estimate("y ~ x", frame),
    lambda: jaxel.quantreg("y ~ x", frame),
    lambda: jaxel.select("y ~ x", frame),
    lambda: jaxel.dag(frame),
    lambda: jaxel.calibrate(lambda rng: (x, 0.0), mean),
    lambda: jaxel.laplace(mean, x, None, 0.0),
    lambda: jaxel.interval(mean, x, 0.0),
)
print(test())
"""


@pytest.mark.floors
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_child_works_if_forked_before_jax_starts_and_is_told_to_spawn_if_after(fresh_process):
    assert fresh_process(CODE).split() == ["1", *["refused"] * 9, "1"]
