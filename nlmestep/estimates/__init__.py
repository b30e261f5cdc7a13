"""The table of estimates, with the scales, tests and intervals in it. Start reading at `table`."""
