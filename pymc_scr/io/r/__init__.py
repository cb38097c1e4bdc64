"""R's .rds and .RData files, to arrays and tables."""
