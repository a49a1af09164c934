"""What is done with an estimate: Greeks, backtests, values through time and comparisons."""
