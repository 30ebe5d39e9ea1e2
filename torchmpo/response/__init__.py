"""What follows from evolving an observable backwards, or a disturbed state forwards."""
