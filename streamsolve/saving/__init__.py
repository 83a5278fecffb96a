"""What is stored: the container, each format's description and migrations, and locks."""
