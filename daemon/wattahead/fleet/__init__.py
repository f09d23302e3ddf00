"""Many homes: a folder of configs, its shards and groups, and training and backtests on Dask."""
