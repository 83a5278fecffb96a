"""What a clean row's residual looks like. `auto`, `Online` and the phase audit all judge by it."""
