"""The one reader of users' tables, which knows nothing of what their numbers mean.

`table.find_layout` looks at the top of a file for its format and its header. `Layout.read` then parses the columns
that are needed, and `times.read_times` turns the time columns into Unix seconds.
"""
