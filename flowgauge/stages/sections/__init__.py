"""Sections that come and go: counts the visitors of each place, and admits and retires sections by them."""
