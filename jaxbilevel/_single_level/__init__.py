"""The bilevel program as single-level programs, in matrices or in expressions, on the host."""
