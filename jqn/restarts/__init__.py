"""Searches that use many runs: drawn starts, basin hopping, and the restarts of a fit."""
