"""The command line: arguments become calls, and errors become messages."""
