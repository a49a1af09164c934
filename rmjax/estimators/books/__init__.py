"""The risk of every mix of a set of positions, from one set of paths."""
