"""The public functions and their results: check the input, search, attach derivatives."""
