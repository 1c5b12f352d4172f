"""How it is timed and scored."""
