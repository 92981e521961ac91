"""From a page to its lines and characters."""
