"""Who is given copies: lists as people save them, mark ids, and a folder for each recipient."""

from coremark_pipelines.recipients.entries import RecipientError
from coremark_pipelines.recipients.folders import folder_names
from coremark_pipelines.recipients.roster import read_recipients

__all__ = ["RecipientError", "folder_names", "read_recipients"]
