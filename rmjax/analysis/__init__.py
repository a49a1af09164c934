"""What is done with an estimate: backtests, sensitivities and values through time."""
