"""The enumeration engine, for a leader with few choices."""
