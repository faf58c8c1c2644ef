"""A twin for each kind of participant. It behaves as the real one would, which need not be as the site file says."""
