"""The stored form of results, which every later release must open.

It is plain data: dicts with the keys that are spelt out here, lists, numbers, strings and numpy arrays. So a
class or a field may be renamed freely. Whoever changes a key, or what it means, must raise `VERSION`, add a
module like `format_1` that upgrades the older data, and add a stored file to the tests.
"""

VERSION = 2
