"""Reading and writing the files that hold categories. Nothing here knows of rows."""
