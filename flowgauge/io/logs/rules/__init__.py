"""The rules for what counts as a person's page view."""
