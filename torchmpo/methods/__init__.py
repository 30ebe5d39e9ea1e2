"""The methods that advance a state, each by name, the choice among them, and the optimizer that runs them."""
