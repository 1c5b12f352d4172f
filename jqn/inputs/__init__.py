"""The arguments as users write them, checked and flattened."""
