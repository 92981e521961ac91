"""Open a suspect for all that can be saved of it. Sources never come this way: they must be whole.

Only pixels that were decoded from the file are used. What is lost is cut off, and never filled in.
"""

from coremark_pipelines.documents.salvage.damaged_images import Damage
from coremark_pipelines.documents.salvage.suspect import SuspectDocument

__all__ = ["Damage", "SuspectDocument"]
