"""TIFF, and what each program that writes it adds."""
