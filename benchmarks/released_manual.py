"""Run the programs in a released manual against this checkout. Each part is one page.

Set JAXEL_BASELINE to a checkout of the release. A page runs in a new process and an empty folder,
from JAX's defaults. Its warnings are shown, and the exit status is 1 if any page raises.
"""

import contextlib
import os
import runpy
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

from harness import in_process, main

import jaxel

ROOT = Path(__file__).resolve().parents[1]
os.environ.setdefault("MPLBACKEND", "Agg")
MANUAL = runpy.run_path(str(ROOT / "tests" / "test_manual.py"))


def warnings_of(page: str) -> list[str]:
    """Run a page's code, and return the warnings that jaxel gave."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(record=True) as caught,
    ):
        MANUAL["run_page"](Path(page))
    return [str(x.message) for x in caught if issubclass(x.category, jaxel.JaxelWarning)]


def check(page: Path, failed: list[str]) -> None:
    try:
        given = in_process(warnings_of, str(page), PYTHONPATH=str(ROOT))
    except subprocess.CalledProcessError:  # the process has printed its traceback
        failed.append(page.name)
    else:
        print("\n".join(["ran", *(f"warning: {message}" for message in given)]))


if __name__ == "__main__":
    if "JAXEL_BASELINE" not in os.environ:
        sys.exit("Set JAXEL_BASELINE to a checkout of the release whose manual is to run.")
    pages = MANUAL["pages_with_code"](Path(os.environ["JAXEL_BASELINE"]).resolve())
    failed: list[str] = []
    main({page.stem: partial(check, page, failed) for page in pages})
    if failed:
        sys.exit(f"These pages raised: {', '.join(failed)}.")
