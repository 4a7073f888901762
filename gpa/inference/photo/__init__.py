"""`--frame photo`: the person re-posed in their own photo, at its own size."""
