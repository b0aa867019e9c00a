"""One reader for each format. It only parses, into a `Description`.

A reader accounts for all of its file: each part is used, or cannot change a result, or is refused.
"""
