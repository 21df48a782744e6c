"""Fitting `TermBates`, whose hundreds of parameters need their own Jacobian, start and penalty."""
