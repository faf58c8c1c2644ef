"""`gridtick sweep`: the runs of a grid, their replay on Dask, and one table and report of them."""
