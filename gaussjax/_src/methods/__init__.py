"""The sampling methods, one to a file."""
