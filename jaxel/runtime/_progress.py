"""The one line that shows a call's progress, in terminals and notebooks.

A public function opens it, and the code below names the phase and counts the work. Where no line is
open, as in the pure functions, naming and counting do nothing.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

# The line is redrawn this often, so that its clock runs through a phase that counts nothing.
REDRAW_SECONDS = 1.0


@dataclass
class _Line:
    bar: tqdm
    phase: str
    compilations: int = 0  # how many threads are compiling, or waiting for the compiler

    def update(self, phase: str | None = None, compilations: int = 0) -> None:
        with self.bar.get_lock():
            self.phase = phase or self.phase
            self.compilations += compilations
            if (words := "compiling" if self.compilations else self.phase) != self.bar.desc:
                self.bar.set_description_str(words)

    def keep_drawing(self, has_ended: threading.Event) -> None:
        while not has_ended.wait(REDRAW_SECONDS):
            with self.bar.get_lock():
                self.bar.refresh()


# The present call's progress line, if it shows one.
_LINE: ContextVar[_Line | None] = ContextVar("progress_line", default=None)


@contextmanager
def progress_bar(total: int | None, progress: bool | None) -> Iterator[Any]:
    """Open the line, and yield its tqdm bar. With `progress=None` it shows only to a person.

    A line that never counts anything is erased at the end.
    """
    if progress not in (None, True, False):
        raise ValueError(f"`progress` is {progress!r}: pass True, False or None.")
    if progress is None:
        progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    # The text bar redraws itself in a notebook too, and needs no widgets installed.
    with tqdm(
        desc="preparing",
        total=total,
        leave=bool(total),
        bar_format=None if total else "{desc} [{elapsed}]",
        disable=not progress,
        dynamic_ncols=True,
    ) as bar:
        line, has_ended = _Line(bar, bar.desc) if progress else None, threading.Event()
        token = _LINE.set(line)
        try:
            if line:
                threading.Thread(target=line.keep_drawing, args=[has_ended], daemon=True).start()
            yield bar
        finally:
            has_ended.set()
            _LINE.reset(token)


def show_phase(phase: str) -> None:
    if line := _LINE.get():
        line.update(phase)


def show_count(done: int, total: int | None, unit: str) -> None:
    if line := _LINE.get():
        bar = line.bar
        bar.total, bar.unit, bar.bar_format, bar.leave = total, f" {unit}", None, True
        bar.update(done - bar.n)


def show_hint(hint: str) -> None:
    """Write above the line, for someone who is waiting. A hint is no warning, and is not kept."""
    if line := _LINE.get():
        line.bar.write(hint, file=sys.stderr)


@contextmanager
def shown_as_compiling() -> Iterator[None]:
    """Name the phase "compiling", until no thread is in this context."""
    if line := _LINE.get():
        line.update(compilations=1)
    try:
        yield
    finally:
        if line:
            line.update(compilations=-1)


def above_the_line() -> AbstractContextManager:
    """A context in which what goes to standard error does not run into the line."""
    line = _LINE.get()
    return line.bar.external_write_mode(sys.stderr) if line else nullcontext()
