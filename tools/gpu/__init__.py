"""`make gpu`, which proves and times an accelerator."""
