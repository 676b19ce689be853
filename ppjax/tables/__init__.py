"""Users' tables, as they save them: CSV, TSV, Excel and data frames. Nothing here imports JAX."""
