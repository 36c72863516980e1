"""What a score of several markers is made of, and what each marker adds to it."""
