"""What closes the loop: the measured head power and voltages, the operator's target, and devices that take time."""
