"""Many local solves side by side, for any small model."""
