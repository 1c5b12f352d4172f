"""The user's function, traced and differentiated, and the `Problem` that it makes."""
