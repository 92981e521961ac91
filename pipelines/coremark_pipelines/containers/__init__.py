"""Files that hold other files: archives, office files, mail, saved web pages and PDFs.

`model` is the interface that a format implements. Each format is one module in `formats`, and is listed
in `formats.FORMATS`. `Walker` goes through them to any depth, within the limits.
"""

from coremark_pipelines.containers.budget import Budget
from coremark_pipelines.containers.model import Member
from coremark_pipelines.containers.walk import Leaf, Position, Refusal, Walker

__all__ = ["Budget", "Leaf", "Member", "Position", "Refusal", "Walker"]
