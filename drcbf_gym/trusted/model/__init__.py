"""A plant's equations, sets and parameters, one step's reach, and the state estimate."""
