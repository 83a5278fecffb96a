"""netCDF: its classic files, and its conventions, which HDF5 and Zarr files follow too."""
