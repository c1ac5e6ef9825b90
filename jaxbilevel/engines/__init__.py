"""Three ways to find the leader's optimum. Each returns an `Answer`, and none imports another."""
