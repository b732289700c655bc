"""Where runs and data are kept: folders on disk, or in a bucket."""
