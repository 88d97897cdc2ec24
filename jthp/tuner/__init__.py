"""Finds step sizes, forgetting factors and regularisations by gradient descent."""
