"""Files and Parquet tables, on local disks and object stores alike."""
