"""Runs CUDA kernels and their host code without a GPU. For tests only."""
