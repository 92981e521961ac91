"""The folder that an evaluation writes, and its one table."""

from __future__ import annotations

import pyarrow as pa

from coremark_pipelines.storage.manifest import FolderFormat
from coremark_pipelines.storage.tables import TableFormat

FORMAT = FolderFormat("evaluation", 1)
UNMARKED = "unmarked"  # a status beside those of a finding

CAPTURES = TableFormat(
    "captures",
    pa.schema(
        [
            ("source", pa.string()),
            ("page", pa.int32()),  # null for a file that could not be opened
            ("strength", pa.float64()),
            ("channel", pa.string()),  # simulated; null where no copy was made
            ("reader", pa.string()),
            ("status", pa.string()),
            ("log10_p", pa.float64()),
            ("wrongly_named", pa.int32()),
            ("reason", pa.string()),
            ("carriers", pa.int32()),
            ("dpi", pa.float64()),  # at which the page was taken to be shown and printed
            ("psnr", pa.float64()),  # of the copy against its source, in dB
            ("encoded", pa.bool_()),  # whether the copy went through its own file format
            ("picture", pa.string()),
            ("unevenness", pa.float64()),  # of the weight of the type, as a share: 0.04 is 4%
            ("colluders", pa.int32()),
            ("has_mark_id", pa.bool_()),
            ("colluder_named", pa.bool_()),  # null for the blind reader, and with one colluder
            ("weight", pa.float64()),  # of the mark id; null for the full one
        ]
    ),
    key=("source", "page", "strength", "channel", "reader"),
)
