"""The table reader and the HDF5 store. Internal."""
