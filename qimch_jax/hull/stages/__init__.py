"""The steps of the search, as pure functions of arrays. `search.py` puts them in order."""
