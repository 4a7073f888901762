"""Turns finished runs into one page, with tables and plots."""
