"""The compiled step, the loop around it, devices, checkpoints and logs."""
