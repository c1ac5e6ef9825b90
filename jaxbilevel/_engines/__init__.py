"""Ways to find the leader's optimum. `table.py` lists them, and none imports another."""
