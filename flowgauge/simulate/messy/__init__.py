"""The traffic that real sites have beside their readers' page views, with a label for every line."""
