"""Only a place that pickles name."""
