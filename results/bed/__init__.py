"""The test bed of `cds.estimate`: logs, policies from bad to good, and their true returns."""
