"""DynAdjust's files. `dna` and `dynaml` read them into `records`, which become a `network`."""
