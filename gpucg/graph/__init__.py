"""The expression graph: its nodes, rewrites, derivatives and meaning."""
