"""`evaluate`: mark a sample of an archive, leak it through simulated channels, and try to trace it."""
