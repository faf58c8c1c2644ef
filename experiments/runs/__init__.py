"""A run and what is worked out from it: its minutes, series, gains, causes, summary and files."""
