"""The function to maximise, and the data laid out for it."""
