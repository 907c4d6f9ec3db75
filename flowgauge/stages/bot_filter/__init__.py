"""Drops the page views of clients that behave as no person does."""
