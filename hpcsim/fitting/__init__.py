"""From measurements to the keys of a card.

`problem` joins the `parameters` and `measurements` that the card names to a `model`. `search` finds
the minimum of the `objective`, `intervals` says how sharp it is, and `verdicts` what to doubt.
"""
