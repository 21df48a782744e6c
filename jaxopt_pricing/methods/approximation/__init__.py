"""Integral equations and analytic approximations for American options under Black-Scholes."""
