"""The controller and its parts. Nothing here has a socket, a clock or a database."""
