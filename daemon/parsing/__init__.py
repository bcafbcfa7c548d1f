"""Safe readers of text, NumPy, MATLAB and HDF5 files, used for both settings and data."""
