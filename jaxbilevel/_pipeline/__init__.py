"""The order of the steps of a call. Start reading at `run.py`."""
