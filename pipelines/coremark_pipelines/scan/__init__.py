"""The scan job: from a pile of suspect files to findings."""
