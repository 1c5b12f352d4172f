"""From what the user typed to one checked, flat problem, and the way back."""
