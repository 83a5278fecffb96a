"""What a caller already holds: arrays, frames and iterables."""
