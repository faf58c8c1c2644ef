"""The results of `settle`, `bid`, `contract` and `shift` as tables and charts."""
