"""Safe readers of text and NumPy files, used for both settings and data."""
