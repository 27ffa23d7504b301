"""A progress bar with the time that is left."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qpat_gpu.run.reconstruction import Watcher

LAYOUT = "{desc:14} {percentage:3.0f}% |{bar:20}| {elapsed}{postfix}"
WITH_ESTIMATE = LAYOUT.replace("{elapsed}", "{elapsed}, about {remaining} left")
FIRST_ESTIMATE = 0.2  # the share that must be done; before that, the set-up and any compiling outweigh the rest


@contextmanager
def progress_bar(quiet: bool = False) -> Iterator[Watcher]:
    from tqdm import tqdm

    with tqdm(
        desc="start", total=1.0, bar_format=LAYOUT, disable=quiet, mininterval=0.2, miniters=0, smoothing=0
    ) as bar:

        def show(step: int, stage: str, objective: float, done: float) -> None:
            # After the image, the tissue has a bar of its own.
            if not step and done < bar.n:
                bar.bar_format = LAYOUT
                bar.reset()
            bar.bar_format = WITH_ESTIMATE if done >= FIRST_ESTIMATE else LAYOUT
            bar.set_description_str(stage, refresh=False)
            bar.set_postfix_str(f"step {step}, objective {objective:.4g}" if step else "", refresh=False)
            bar.update(min(max(done - bar.n, 0), 1 - bar.n))

        yield show


@contextmanager
def share_bar(quiet: bool = False) -> Iterator[Callable[[str, float], None]]:
    """For work that tells only its stage and the share that is done."""
    with progress_bar(quiet) as show:
        yield lambda stage, done: show(0, stage, 0, done)
        show(0, "done", 0, 1)
