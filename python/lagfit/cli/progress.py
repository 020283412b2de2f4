"""Progress on standard error: a line that rewrites itself on a terminal, else a sparse log."""

import sys
import time

from lagfit.runtime.progress import WARNING

LOG_SECONDS = 15


class TerminalProgress:
    """A log leaves out a short search for the optimum, so that an error there is the only line."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet, self._live = quiet, sys.stderr.isatty()
        self._began = self._shown = time.monotonic()
        self._stage, self._stage_began = "", self._began

    def __enter__(self) -> "TerminalProgress":
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()

    def clear(self) -> None:
        if self._live and not self._quiet:
            print("\r\033[K", end="", file=sys.stderr, flush=True)

    def __call__(self, stage: str, fraction: float | None) -> None:
        if stage.startswith(WARNING):
            if not self._quiet:
                self.clear()
                print(f"{stage}.", file=sys.stderr, flush=True)
            return
        now = time.monotonic()
        due = stage != self._stage or now - self._shown > (0.2 if self._live else LOG_SECONDS)
        early = (
            not self._live
            and stage.startswith("finding the IID")
            and now - self._began < LOG_SECONDS
        )
        if self._quiet or early or not due:
            return
        if stage != self._stage and self._stage:
            self._stage_began = now
        self._stage, self._shown = stage, now
        line = f"[{now - self._began:4.0f} s] {stage}"
        if fraction:
            left = (now - self._stage_began) * (1 - fraction) / fraction
            line += f" {fraction:.0%}" + f", about {left:.0f} s left" * (left >= 1)
        print(f"\r\033[K{line}" if self._live else f"{line}\n", end="", file=sys.stderr, flush=True)
