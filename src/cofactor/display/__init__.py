"""How numbers and tables are shown: as text, as HTML and as DataFrames."""
