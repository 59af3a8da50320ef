"""What is stored: the model and its file."""
