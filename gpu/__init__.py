"""`make gpu`: checks and timings on a GPU, or in small on a CPU."""
