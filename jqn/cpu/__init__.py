"""What works around XLA on a CPU: single kernels for speed, and a way past LAPACK's deadlock."""
