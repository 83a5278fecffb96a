"""HDF5, and the formats built on it: netCDF-4 and anndata."""
