"""The search for a posterior's roots, modes, profiles and tails.

Each step is written once, here, for two callers. `pure/` runs a fixed number of them in compiled
loops, for `laplace`, `interval`, `sample` and `adaptation`. `host/` runs them on NumPy arrays for
the analyses, for as long as a problem needs, and so compiles only the moments and their solve.

The steps, in the order in which a search takes them: `likelihood/_gauss_newton.py` goes from a
start to a root, and `_starts.py` says where else to start. `_curvature.py` measures the posterior's
spread there, `_ascent.py` climbs to its mode, and `_profile_path.py` follows a profile likelihood.
They see the posterior through `Evaluations`, in `_curvature.py`.
"""
