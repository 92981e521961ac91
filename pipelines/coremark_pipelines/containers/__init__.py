"""Files that hold other files: archives, office files, mail, saved web pages and PDFs.

`members` has the interface that a format implements. The formats are in `formats`, and are listed in
`formats.FORMATS`. `Walker` goes through them to any depth, within the limits.
"""

from coremark_pipelines.containers.members import Budget, Member
from coremark_pipelines.containers.walk import Leaf, Position, Refusal, Walker

__all__ = ["Budget", "Leaf", "Member", "Position", "Refusal", "Walker"]
