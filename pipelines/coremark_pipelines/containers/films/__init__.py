"""Videos and animations. The frames that are worth tracing become the pages of one document."""
