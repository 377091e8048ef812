"""Tests of restrictions on a fitted model."""
