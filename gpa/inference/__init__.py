"""Uses a trained model: on any photo, for an animation, to show its attention, and as ONNX."""
