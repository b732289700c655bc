"""What a finished run can tell about its data."""
