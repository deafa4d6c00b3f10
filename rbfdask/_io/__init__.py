"""Users' formats: tables, point clouds, rasters and arrays in; grids, tables and pictures out."""
