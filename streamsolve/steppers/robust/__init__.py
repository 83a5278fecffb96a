"""The statistics that all methods share: the losses, the scale and the noise model."""
