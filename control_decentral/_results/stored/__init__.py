"""The stored form of results, which every later release must open.

It is plain data: dicts with the keys that are spelt out here, lists, numbers, strings and numpy arrays. So a
class or a field may be renamed freely. Whoever adds a key to a released format must raise `VERSION`, read an
absent key with a default, and add a stored file to the tests. A key that changes its meaning needs a module
like `format_1`, which upgrades the older data.

Nothing that is loaded is trusted. Arrays come in through the loaders of `arrays`, which check their types,
shapes and ranges, and whatever a loader raises reaches the user as a `ValueError`.
"""

VERSION = 3
