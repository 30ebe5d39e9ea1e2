"""The long-time limit: the search for it, the solves that are quicker than evolution, and the checks of the result."""
