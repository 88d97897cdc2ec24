"""Users who come and go, and the factors that follow them."""
