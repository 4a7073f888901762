"""The page of `gpa serve`, and its server."""
