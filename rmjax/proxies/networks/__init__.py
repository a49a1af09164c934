"""Deep networks, trained on minibatches."""
