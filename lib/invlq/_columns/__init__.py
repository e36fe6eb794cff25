"""From named columns, wherever they were read, to the samples of a recording."""
