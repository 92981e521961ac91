"""Looking after a catalog: checking it, repairing it, and forgetting documents and recipients."""
