"""Independent tasks on processes or a Dask cluster, and a journal of those that are done."""
