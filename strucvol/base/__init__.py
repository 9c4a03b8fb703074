"""What every model shares: data, mean, optimiser, results and forecasts."""
