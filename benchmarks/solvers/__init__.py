"""Who solves it: jqn and its peers behind common signatures."""
