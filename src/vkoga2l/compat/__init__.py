"""What exists only to open the files, runs and pickles of earlier releases."""
