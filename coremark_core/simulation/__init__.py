"""Test pages, and simulated ways in which a page leaks.

These are models, not devices: a figure measured through them is reported as simulated.
"""

from coremark_core.simulation.channels import CHANNELS, capture
from coremark_core.simulation.devices import Camera, Printer, Scanner, Screen
from coremark_core.simulation.sample_pages import A4_INCHES, typeset

__all__ = ["A4_INCHES", "CHANNELS", "Camera", "Printer", "Scanner", "Screen", "capture", "typeset"]
