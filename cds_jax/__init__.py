"""Multi-task offline reinforcement learning with Conservative Data Sharing."""

__version__ = "0.1.0"
