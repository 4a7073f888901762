"""The generator of `recipe=quick`, which is not in the paper: it knows where each level copies from, and uses that."""
