"""The study file: its keys, its checks, and the grid of cells that it stands for."""
