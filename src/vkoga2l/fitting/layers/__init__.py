"""The kinds of first layer. Each is an nn.Module from scaled inputs (rows, d) to z (rows, b)."""
