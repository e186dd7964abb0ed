"""JIT settings, threads, seeds and progress. Internal."""
