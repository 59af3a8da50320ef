"""What is stored: the model, its file, and the migrations of older files."""
