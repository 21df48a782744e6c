"""Digitals, barriers and Asians, without simulation."""
