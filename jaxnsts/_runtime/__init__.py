"""Running the core from the host: float64, padding, compiling, threads and progress."""
