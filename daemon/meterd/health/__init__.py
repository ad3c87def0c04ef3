"""The site's one list of problems.

It comes from comparing what should have happened with what did, so a fault that nobody foresaw shows as well: a point
that has no value, readings that wait, a sink that does not move on. Known causes only supply the words.
"""
