"""The geometry of poses: their bones, the map from one pose to another, and the warp that it gives."""
