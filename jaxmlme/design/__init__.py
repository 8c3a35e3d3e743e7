"""Tools that differentiate through the estimator: measurement design and calibration."""
