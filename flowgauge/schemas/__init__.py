"""Record types, their stored forms and their versions."""
