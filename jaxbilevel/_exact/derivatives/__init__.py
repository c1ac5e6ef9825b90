"""The derivatives of an exact engine's answer."""
