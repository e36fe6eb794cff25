"""From gains to costs, given the plant."""
