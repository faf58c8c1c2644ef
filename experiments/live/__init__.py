"""What runs on a broker and the wall clock: the demo, the field by itself, and a user's strategy."""
