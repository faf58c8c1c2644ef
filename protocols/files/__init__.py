"""Users' data files: wind, solar, load, targets, workloads, prices and settlement input.

Each kind has a module that picks its columns and checks their values. `tables` is the reader that they share.
All but `hints`, `text` and `trace` import pandas, so import them late.
"""
