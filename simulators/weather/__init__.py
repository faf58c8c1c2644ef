"""What drives the field from outside: wind, sun and loads, from files or from a seed."""
