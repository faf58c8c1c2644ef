"""Example files and scripts. They are a package so that a wheel has them too."""
