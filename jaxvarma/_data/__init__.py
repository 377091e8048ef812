"""Tables, dates and files, turned into checked arrays and their labels."""
