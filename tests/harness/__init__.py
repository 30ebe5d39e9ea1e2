"""The differential harness: every function that returns a number, on seeded random models, against an oracle."""
