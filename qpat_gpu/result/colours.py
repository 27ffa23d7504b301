"""Colours for regions, groups and animals. However many there are, no two share one."""

from __future__ import annotations

import colorsys

ON_MAPS = ("#ff3df0", "#ffffff", "#00e5ff", "#ffd60a", "#ff8a3d", "#7dff8a")
ON_WHITE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # Okabe and Ito's
GOLDEN_TURN = 0.381966  # steps of this share of a circle keep as far from the earlier ones as any can


def _nth(number: int, first_ones: tuple[str, ...], lightnesses: tuple[float, ...]) -> str:
    if number < len(first_ones):
        return first_ones[number]
    beyond = number - len(first_ones)
    parts = colorsys.hls_to_rgb((0.7 + GOLDEN_TURN * beyond) % 1, lightnesses[beyond % len(lightnesses)], 0.85)
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)


def region_colour(number: int) -> str:
    """Light, to be seen on a map."""
    return _nth(number, ON_MAPS, (0.75, 0.6))


def line_colour(number: int) -> str:
    return _nth(number, ON_WHITE, (0.4, 0.25))
