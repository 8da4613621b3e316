"""The work of the rules. A step takes the files that its rule names, and the rule's settings.

They are in several modules so that a cluster's many simulation jobs need not load pandas.
"""
