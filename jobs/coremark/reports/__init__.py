"""Reports: one self-contained HTML file about a scan's results, or about a catalog."""
