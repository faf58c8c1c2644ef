"""What each participant and bus draws now, as far as the readings show it."""
