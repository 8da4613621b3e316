"""The work of the rules. A step takes the files that its rule names, and the rule's settings.

They are in several modules so that simulation jobs, which are many, need not load pandas.
"""
