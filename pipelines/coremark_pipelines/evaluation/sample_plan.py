"""What an evaluation tries. This module imports nothing heavy, so the command line can use it."""

from __future__ import annotations

from dataclasses import dataclass

DEFAULT_FOLDER = "coremark-evaluation"


@dataclass(frozen=True)
class Plan:
    """An evaluation's settings: every sampled page is tried at every strength, in every channel."""

    pages: int = 5
    strengths: tuple[float, ...] = (0.5, 1.0, 2.0)
    channels: tuple[str, ...] = ("screenshot", "print_scan", "print_camera", "jpeg", "rescale")
    seed: int = 0  # fixes the sample, the throwaway key and the simulated devices
    colluders: int = 1  # as for `embed`
    mark_id: bool = True
    full_weight: bool = False
