"""A reader for each format. Each gives a ``Table``, a ``Raster`` or shapes."""
