"""What a real scanner does to the sound of ideal points. A new effect is one file here, and one line in `EFFECTS`."""

from qpat_gpu.scanner.effects.attenuation import Attenuation
from qpat_gpu.scanner.effects.base import Effect, Rays
from qpat_gpu.scanner.effects.coupling import Coupling
from qpat_gpu.scanner.effects.delay import Delay
from qpat_gpu.scanner.effects.element_height import ElementHeight
from qpat_gpu.scanner.effects.element_width import ElementWidth
from qpat_gpu.scanner.effects.gains import Gains
from qpat_gpu.scanner.effects.high_pass import HighPass
from qpat_gpu.scanner.effects.phase import Phase
from qpat_gpu.scanner.effects.resonance import Resonance
from qpat_gpu.scanner.effects.tabulated_response import TabulatedResponse

EFFECTS: tuple[type[Effect], ...] = (
    Coupling,
    Attenuation,
    ElementHeight,
    ElementWidth,
    TabulatedResponse,
    Resonance,
    HighPass,
    Phase,
    Gains,
    Delay,
)
"""In the order in which sound meets them."""

__all__ = [
    "EFFECTS",
    "Attenuation",
    "Coupling",
    "Delay",
    "Effect",
    "ElementHeight",
    "ElementWidth",
    "Gains",
    "HighPass",
    "Phase",
    "Rays",
    "Resonance",
    "TabulatedResponse",
]
