"""The page that shows results: one offline file, or the body of the dashboard. Beam is never imported."""
