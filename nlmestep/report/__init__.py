"""Showing results: the summary, the listing, NONMEM's files, the HTML page and the plots."""
