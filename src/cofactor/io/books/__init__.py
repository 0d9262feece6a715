"""Field books: networks as the tables that a surveyor keeps in a spreadsheet.

A book is read in columns. `cells` cuts a file into cells, and `sheet` finds its `settings` and each
`table`, by the names in `vocabulary`. A `column` turns cells into quantities, by their `notation`.
`points`, `sights`, `vectors` and `levelling` make `readings` of the tables. Those are reduced for
`faces`, `rounds` and `scale` before `handing_over` gives them to a network.
`reading` has these steps.
"""
