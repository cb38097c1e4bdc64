"""The R objects of secr and oSCR."""
