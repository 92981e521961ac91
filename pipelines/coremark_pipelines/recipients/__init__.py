"""Who is given copies: lists as people save them, who is who in a catalog, and a folder for each."""

from coremark_pipelines.recipients.entries import ListOptions, RecipientError, RecipientList
from coremark_pipelines.recipients.folders import folder_names
from coremark_pipelines.recipients.preview import preview
from coremark_pipelines.recipients.reading import read_entries, read_list
from coremark_pipelines.recipients.register import Enrolment, Register

__all__ = [
    "Enrolment",
    "ListOptions",
    "RecipientError",
    "RecipientList",
    "Register",
    "folder_names",
    "preview",
    "read_entries",
    "read_list",
]
