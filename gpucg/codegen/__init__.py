"""The loop program: how a graph becomes one, and how one becomes C++."""
