"""The `analyze` and `embed` jobs. Analysing is embedding for nobody, so they share every step."""
