"""Steps of any kind of value: the loop, the control of their size, their errors, and Krylov spaces."""
