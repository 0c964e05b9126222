"""From measurements to the keys of a card.

`problem` joins the `parameters` and `measurements` that the card names to a `model`. `search` finds
the minimum of the `objective`, and `intervals` says how sharp it is. `verdicts` and `determinacy`
say what to doubt.
"""
