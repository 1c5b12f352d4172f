"""What is solved: objectives, starts and data."""
