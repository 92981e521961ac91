"""Who is given copies, in three steps.

1. `list_files` reads a list from its bytes, with `name_lines` and `vcards` for those that are not tables.
2. `columns` finds the columns of a table by their `headings`, and makes each row an entry.
3. `resolving` decides which entries are `people` of the catalog, and `register` gives the others marks.
"""

from coremark_pipelines.recipients.entries import (
    Identifier,
    Kind,
    ListEntry,
    ListOptions,
    RecipientError,
    RecipientList,
    make_entry,
)
from coremark_pipelines.recipients.list_files import read_entries, read_list
from coremark_pipelines.recipients.register import Enrolment, Register, preview

__all__ = [
    "Enrolment",
    "Identifier",
    "Kind",
    "ListEntry",
    "ListOptions",
    "RecipientError",
    "RecipientList",
    "Register",
    "make_entry",
    "preview",
    "read_entries",
    "read_list",
]
