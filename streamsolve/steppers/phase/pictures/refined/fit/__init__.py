"""The model of a frame, and the steps that fit a picture, a probe and positions to it."""
