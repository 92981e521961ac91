"""The scheme as the paper publishes it: any bits into a page, and out again (docs/published-scheme.md)."""
