"""The long-time limit: when evolution has reached it, and the short cuts to it."""
