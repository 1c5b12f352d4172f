"""The public calls: signatures and docstrings, which hand the work on."""
