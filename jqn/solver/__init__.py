"""The loop that joins a method to a line search and decides when to stop, on flat arrays."""
