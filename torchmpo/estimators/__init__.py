"""From a state and a generator to S and f: by sampling or by exact contraction."""
