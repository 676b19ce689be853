"""Models: their definition, the expression language, the file format and the catalogue."""
