"""One small reader for each kind of keypoint file. Each turns its kind into `Entry`s, and knows nothing of the rest."""
