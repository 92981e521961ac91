"""All that serves only what earlier releases have stored."""
