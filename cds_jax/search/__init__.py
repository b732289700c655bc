"""Many runs: grids of them, and where they execute."""
