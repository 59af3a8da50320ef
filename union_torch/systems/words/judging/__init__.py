"""How far words can be believed, beside whatever else is in the sound."""
