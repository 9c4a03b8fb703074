"""Files of returns, of asset tables and of saved results."""
