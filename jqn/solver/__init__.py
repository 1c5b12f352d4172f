"""The one loop that joins a method to a line search, and what it needs around it."""
