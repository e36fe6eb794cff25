"""A log as two regressions, the plant's and the feedback law's, and its faults as terms in them."""
