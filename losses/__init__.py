"""The three terms of the paper's equation 2."""
