"""From a table to encoded rows: columns, splits and test functions."""
