"""The figures and studies of the paper, beside exact solutions."""
