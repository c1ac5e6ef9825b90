"""Models that were written for other libraries, which are imported only when one is read."""
