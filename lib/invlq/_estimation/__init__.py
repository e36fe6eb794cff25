"""From noisy logs to plants, gains and costs."""
