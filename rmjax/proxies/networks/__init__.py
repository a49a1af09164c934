"""Deep networks, and the shallow one of the default estimator, all trained on minibatches."""
