"""Helpers for every step: arrays, settings, traced programs and small factorisations."""
