"""The CPU back end: small loops as single kernels. Without it, jqn is only slower."""
