"""What each file format holds."""
