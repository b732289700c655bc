"""Episodes of images. They stay on disk, and only their lengths and outcomes are in memory."""
