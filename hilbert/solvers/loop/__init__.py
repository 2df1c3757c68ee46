"""The fixed-point loop, with its acceleration, its step and its stopping rule."""
