"""What a job costs beside its pages: with many files, with a large catalog, and on a distant store."""
