"""One module for each suite, with a `measure(run)` that returns its tables."""
