"""Ready loggers. Each has `add_numbers(step, numbers)`, and may have `add_image(step, name, image)` and `close()`."""
