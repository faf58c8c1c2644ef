"""What people do with gridtick, as functions. This folder wires the daemon to the field."""
