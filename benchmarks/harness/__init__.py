"""What the benchmarks share to run, score and print their measurements."""
