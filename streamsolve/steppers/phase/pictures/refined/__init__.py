"""A scan whose probe and positions are found with the picture, as measured frames need."""
