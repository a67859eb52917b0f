"""What is minimised. A model knows no tile."""
