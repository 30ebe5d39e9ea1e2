"""What is simulated: lattices, operators, terms, and their compiled form."""
